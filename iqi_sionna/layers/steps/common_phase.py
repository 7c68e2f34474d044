"""Follows the phase that all subcarriers of a symbol share, from decisions.

Each subcarrier's direct and image path are tracked by LMS, so that the TX image does not count as
noise. A common phase cannot pass for other data, since it rotates each block about another axis.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, compiled, materialize, scan
from iqi_sionna.layers.core.alamouti import (
    ENTRY,
    Quaternion,
    band_sum,
    off_zero,
    sum_antennas,
)
from iqi_sionna.layers.core.recurrent import Compensator
from iqi_sionna.layers.steps.symbol_phase import (
    Leak,
    Scatter,
    correlation,
    derotated,
    half_difference,
)

# Rounds of deciding and measuring. More follow a wider line, and take longer.
ROUNDS = 4
# The early rounds overshoot by this share. Higher reaches a large step sooner; lower a small one.
BOOST = 0.5


class Track(NamedTuple):
    direct: Quaternion
    image: Quaternion
    phase: Tensor
    phase_scatter: Scatter
    # Of the step between a block's two symbols: in phase, and in amplitude.
    jitter: Scatter
    slope: Scatter
    # The real and imaginary part of what `gamma_r` still lacks.
    rx_image: tuple[Tensor, ...]
    # What a subclass tracks besides.
    extra: Any = ()


class Fit(NamedTuple):
    """A block's symbols, and what they bring over each path."""

    symbols: Quaternion
    direct: Quaternion
    image: Quaternion


class CommonPhaseTracker(Compensator):
    """A subclass knows the waveform: it gives `symbols`, `gain` and `updated`."""

    # The LMS step of the RX image. Higher removes the rest of it sooner; lower adds less noise.
    rx_image_step: float

    def symbols(self, decided: Quaternion, index: Tensor) -> Quaternion:
        """What block `index` carries."""
        return decided

    def gain(self, track: Track) -> Tensor:
        """The share of a measured step that is taken off: 0 without phase noise."""
        raise NotImplementedError

    def updated(self, track: Track, fit: Fit, innovation: Quaternion, index: Tensor) -> Track:
        """With the next block's direct and image path, given what `fit` left unexplained."""
        raise NotImplementedError

    def fresh_state(self, block: Quaternion) -> Track:
        zero = ops.zeros_like(block.parts[..., :1, :1, :1, :1])
        each_antenna = ops.zeros_like(block.parts[..., :1, :1, :1])
        unknown = Scatter(zero, zero)
        return Track(block, block, zero, unknown, unknown, unknown, (each_antenna, each_antenna))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: Track
    ) -> tuple[Quaternion, Track]:
        state, (outputs, _) = scan(self._step, state, (blocks, index))
        return outputs, state

    def phases(self, y: Tensor) -> Tensor:
        """What it takes off each symbol of a whole stream: radians, `[batch, num_ofdm_symbols]`."""
        blocks = self.read(ops.cast(y, self.cdtype))
        fresh, index = self._start_stream(blocks)
        _, (_, phases) = compiled(partial(scan, self._step))(fresh, (blocks, index))
        return ops.reshape(ops.swapaxes(phases, 0, 1), (-1, y.shape[3]))

    def _step(
        self, track: Track, inputs: tuple[Quaternion, Tensor]
    ) -> tuple[Track, tuple[Quaternion, Tensor]]:
        raw, index = inputs
        block = (raw + raw.bar().times_complex(*track.rx_image)).materialize()
        fit, phases, track = self._fit_phases(block, index, track)
        output = derotated(block, phases)
        innovation = (output - fit.direct - fit.image).materialize()
        found = Leak.measured(self.layout, (fit.direct + fit.image).materialize(), innovation)
        slope = track.slope.plus(*found.squares)
        leak = found.of(self.layout, output, slope.gain)
        output, innovation = (output - leak).materialize(), (innovation - leak).materialize()

        # What is left of the RX image rotates the other way, and so shows once the phase moves.
        real, imag = correlation(innovation, derotated(raw.bar(), phases))
        power = off_zero(band_sum(materialize(raw.norm2())))
        step = self.rx_image_step * self.gain(track) / power
        rx_image = tuple(
            materialize(ops.clip(old - step * ops.sum(band_sum(part), ENTRY, True), -0.3, 0.3))
            for old, part in zip(track.rx_image, (real, imag), strict=True)
        )
        latest = phases[..., 1:, :, :] % (2 * math.pi)
        track = self.updated(track, fit, innovation, index)
        return track._replace(phase=latest, slope=slope, rx_image=rx_image), (output, phases)

    def _fit_phases(
        self, block: Quaternion, index: Tensor, track: Track
    ) -> tuple[Fit, Tensor, Track]:
        """Decide and measure alternately. The phases are those of the block's two symbols."""
        matched = track.direct.H.materialize()
        change = ops.zeros_like(block.parts[..., :1, :, :1, :1])
        image, strength = None, sum_antennas(track.direct.norm2())
        for number in range(ROUNDS):
            rotated = derotated(block, track.phase + change)
            metric = matched @ (rotated if image is None else (rotated - image).materialize())
            decided = self.psk.decide(metric.materialize().sum_antennas(), strength)
            symbols = self.symbols(decided, index).materialize()
            direct = (track.direct @ symbols).materialize()
            image = (track.image @ symbols.bar().materialize()).materialize()
            both = (direct + image).materialize()
            real, imag = map(sum_antennas, correlation(rotated, both))
            total = materialize(band_sum(real))
            tangent = materialize(band_sum(imag) / off_zero(ops.abs(total)))
            measured = materialize(ops.arctan(tangent))
            if not number:
                # Later decisions have adapted to a part of the phase, but not to the amplitude.
                expected = band_sum(sum_antennas(correlation(both, both)[0]))
                amplitude = ops.sqrt(off_zero(total**2 + band_sum(imag) ** 2)) / off_zero(expected)
                jitter = track.jitter.plus(_jump(measured), _jump(ops.minimum(amplitude, 2)))
                track = track._replace(jitter=jitter)
            is_last = number == ROUNDS - 1
            if is_last:
                # Earlier decisions have the TX image in them, which would pass for error.
                error = half_difference(self.layout, imag - real * tangent) / off_zero(
                    ops.abs(total)
                )
                scatter = track.phase_scatter.plus((change + measured) ** 2, ops.arctan(error) ** 2)
                track = track._replace(phase_scatter=scatter)
            if is_last or not number:
                gain = materialize(self.gain(track))
            # Wrong decisions hide a part of a large step.
            boost = 1 if is_last else 1 + BOOST * gain
            first, second = ops.split(change + boost * measured, 2, axis=ENTRY)
            first = gain * first
            change = materialize(
                ops.concatenate([first, first + gain * (second - first)], axis=ENTRY)
            )
        assert image is not None
        return Fit(symbols, direct, image), materialize(track.phase + change), track


def _jump(x: Tensor) -> Tensor:
    first, second = ops.split(x, 2, axis=ENTRY)
    return (second - first) ** 2
