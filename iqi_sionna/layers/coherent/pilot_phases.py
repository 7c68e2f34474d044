"""The oscillator's phase at the pilot blocks, from these blocks alone.

A channel holds no frequency beyond its Doppler shift, and phase noise does. So the phases are those
whose removal leaves the least power outside the Doppler band. What is left of the oscillator then
moves no faster than the channel, and the detector's Wiener filter takes it for a part of that.
"""

from typing import Any

from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, materialize, scan
from iqi_sionna.layers.coherent import pilot_filters
from iqi_sionna.layers.coherent.pilots import Pilots
from iqi_sionna.layers.core.alamouti import ENTRY, Quaternion, band_sum, off_zero, sum_antennas
from iqi_sionna.layers.steps.symbol_phase import Scatter, correlation

# Steps of the descent, and their momentum. More reach closer to the Doppler band's edge; fewer let
# less noise into the phases there.
STEPS, MOMENTUM = 30, 0.8
# The channel's change is measured without its common phase, and taken for this much more. Lower
# may force a fast channel into too narrow a band; higher leaves more phase noise beside it.
DOPPLER_MARGIN = 1.5


class PilotPhases:
    """Phases are `[pilot, batch, 1, 2, 1, 1]`, for the two symbols of each pilot block."""

    def __init__(self, pilots: Pilots) -> None:
        self._neighbours, self._high_pass = pilot_filters.high_pass_forms(pilots)

    def __call__(self, received: Quaternion, no: Tensor) -> Tensor:
        real, imag = self._products(received)
        middle = self._neighbours.shape[0] // 2
        power, step = real[middle], (real[middle - 1, 1:], imag[middle - 1, 1:])
        noise = received.parts.shape[-1] * ops.mean(no, axis=1, keepdims=True)
        signal = _mean(power[1:] + power[:-1]) / 2 - noise * received.parts.shape[-4]
        common = _mean(ops.sqrt(off_zero(step[0] ** 2 + step[1] ** 2)))
        decorrelation = 1 - common / off_zero(ops.maximum(signal, common))
        doppler = pilot_filters.doppler_index(DOPPLER_MARGIN * decorrelation)
        form = ops.take(constant(self._high_pass, real.dtype), doppler[:, 0, 0, 0, 0], axis=0)
        form = ops.transpose(form, (1, 2, 0))[..., None, None, None, None]
        return self._descend(_aligned(power, *step), form * real, form * imag)

    def _products(self, received: Quaternion) -> tuple[Tensor, Tensor]:
        """Of each pilot block with the conjugate of its neighbours, `[neighbour, pilot, ...]`."""
        count, reach = received.parts.shape[0], self._neighbours.shape[0] // 2
        none, rows = [(0, 0)] * 5, {}
        for lag in range(reach + 1):
            later, earlier = received.parts[lag:], received.parts[: count - lag]
            parts = correlation(Quaternion(later), Quaternion(earlier))
            real, imag = (sum_antennas(band_sum(part)) for part in parts)
            rows[-lag] = [ops.pad(x, [(lag, 0), *none]) for x in (real, imag)]
            rows[lag] = [ops.pad(x, [(0, lag), *none]) for x in (real, -imag)]
        real, imag = zip(*(rows[lag] for lag in sorted(rows)), strict=True)
        return materialize(ops.stack(real)), materialize(ops.stack(imag))

    def _descend(self, start: Tensor, real: Tensor, imag: Tensor) -> Tensor:
        """Nesterov's descent on the power outside the band, given its weighted products."""
        step_size = 1 / off_zero(ops.sum(ops.sqrt(off_zero(real**2 + imag**2)), axis=0))

        def step(state: Any, round_number: Tensor) -> Any:
            phases, velocity = state
            ahead = materialize(phases + MOMENTUM * velocity)
            between = ops.take(ahead, self._neighbours, axis=0) - ahead
            slope = ops.sum(imag * ops.cos(between) + real * ops.sin(between), axis=0)
            velocity = MOMENTUM * velocity - step_size * slope
            return (phases + velocity, velocity), ()

        (phases, _), _ = scan(step, (start, ops.zeros_like(start)), ops.zeros(STEPS))
        return phases


def _aligned(power: Tensor, real: Tensor, imag: Tensor) -> Tensor:
    """A first guess: the sum of the steps between pilots, as far as the oscillator made them."""
    power, real, imag = (ops.sum(x, ENTRY, True) for x in (power, real, imag))
    steps = ops.arctan2(imag, real + 1e-18)
    # Fading moves the amplitude as much as the phase, and phase noise does not.
    fading = (power[1:] - power[:-1]) / off_zero(power[1:] + power[:-1])
    gain = Scatter(_mean(steps**2), _mean(fading**2)).gain
    phases = ops.pad(ops.cumsum(gain * steps, axis=0), [(1, 0), *[(0, 0)] * 5])
    return ops.repeat(phases, 2, axis=ENTRY)


def _mean(x: Tensor) -> Tensor:
    return ops.mean(x, axis=(0, ENTRY), keepdims=True)[0]
