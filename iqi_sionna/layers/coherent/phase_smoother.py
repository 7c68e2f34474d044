"""The common phase of a coherent frame with tracking pilots."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import keras
import numpy as np
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, differentiable, flip, materialize, scan
from iqi_sionna.layers.coherent.combiner import combine
from iqi_sionna.layers.coherent.pilot_estimator import Channels, PilotEstimator
from iqi_sionna.layers.coherent.pilot_phases import PilotPhases
from iqi_sionna.layers.coherent.pilots import PilotLayer, select
from iqi_sionna.layers.core import serializable
from iqi_sionna.layers.core.alamouti import (
    ENTRY,
    PART,
    SUBCARRIER,
    Quaternion,
    band_sum,
    off_zero,
    sum_antennas,
)
from iqi_sionna.layers.core.complex_parts import Complex
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.layers.steps.rx_image import remove_image
from iqi_sionna.layers.steps.symbol_phase import Leak, Scatter, correlation, derotated

# Rounds of deciding and measuring. More come closer with dense QAM, and each costs a detection.
ROUNDS = 2
# The phase's step is taken for at least this share of a measurement's variance. Higher follows
# phase noise that the frame is too short to show; lower averages longer without any.
LEAST_STEP = 0.15


@serializable
class PilotPhaseSmoother(PilotLayer):
    """Rotates each OFDM symbol of a frame back by its common phase, from tracking pilots.

    It aligns the pilot blocks, and estimates the channel between them as `CoherentWLDetector` does.
    Against that channel the tracking pilots give each symbol's phase, which decisions then refine.
    It also removes the ICI between neighbours, and what is left of an RX image.

    Args:
        resource_grid: a symmetric Sionna grid.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK.
        constellation: in its place, Sionna's QAM or a name such as `16qam`.
        pilot_spacing, pilot_boost_db, tracking_pilots: the encoder's; 8 blocks, 0 dB and 4.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, without RX image; and the
    noise variance `no`, 1e-3 by default.

    Output: like `y`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> y = keras.Input([1, 1, 42, 64], dtype="complex64")
    >>> PilotPhaseSmoother(make_resource_grid(num_blocks=21), 2, tracking_pilots=4)(y).shape
    (None, 1, 1, 42, 64)
    """

    alphabet = psk_or_qam

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        tracking_pilots: int = 4,
        **kwargs: Any,
    ) -> None:
        if not tracking_pilots:
            raise ValueError("PilotPhaseSmoother needs tracking_pilots: use PilotPhaseTracker")
        super().__init__(
            resource_grid, num_bits_per_symbol, tracking_pilots=tracking_pilots, **kwargs
        )
        self._estimator = PilotEstimator(self.pilots, (self.rdtype, self.cdtype))
        self._pilot_phases = PilotPhases(self.pilots)

    def call(self, y: Tensor, no: Tensor | None = None) -> Tensor:
        self.compute_output_spec(y)
        no = self.noise_variance(ops.array(1e-3) if no is None else no, None, y.shape[2])
        return self._run(ops.cast(y, self.cdtype), no)

    def compute_output_spec(self, y: Tensor, no: Tensor | None = None) -> keras.KerasTensor:
        self.check_frame(y.shape)
        return keras.KerasTensor(y.shape, self.cdtype)

    def run_blocks(self, blocks: Quaternion, no: Tensor) -> Quaternion:
        """As `call`, on blocks."""
        return self._smoothed(blocks, self.noise_variance(no, None, blocks.parts.shape[2]))

    @cached_property
    def _run(self) -> Callable[..., Tensor]:
        layout = self.layout
        return differentiable(lambda y, no: layout.to_grid(self._smoothed(layout.to_blocks(y), no)))

    def _smoothed(self, blocks: Quaternion, no: Tensor) -> Quaternion:
        pilots = select(blocks, self.pilots.positions)
        data = select(blocks, self.pilots.data_positions)
        at_pilots = self._pilot_phases(pilots, no)
        channels = self._estimator(derotated(pilots, at_pilots), no)
        phases = self._from_tracking_pilots(data, channels, at_pilots)
        for number in range(ROUNDS):
            if number:
                channels = self._estimator(derotated(pilots, at_pilots), no)
            symbols = self._decided(derotated(data, phases), channels)
            expected = _expected(symbols, channels.direct, channels.image)
            phases = _angle(_over_band(data, expected))
            innovation = (derotated(data, phases) - expected).materialize()
            at_pilots = at_pilots + self._antenna_phases(innovation, symbols, channels.direct)
            gamma_r = Complex(*_rx_image(innovation, data, phases))
            pilots, data = (remove_image(x, gamma_r) for x in (pilots, data))
        output = derotated(data, phases)
        leak = Leak.measured(self.layout, expected, (output - expected).materialize())
        output -= leak.of(self.layout, output, Scatter(*map(_frame_sum, leak.squares)).gain)
        return Quaternion(self._in_order(derotated(pilots, at_pilots).parts, output.parts))

    def _in_order(self, at_pilots: Tensor, at_data: Tensor) -> Tensor:
        source = np.argsort(np.r_[self.pilots.positions, self.pilots.data_positions])
        return select(Quaternion(ops.concatenate([at_pilots, at_data])), source).parts

    def _from_tracking_pilots(
        self, data: Quaternion, channels: Channels, at_pilots: Tensor
    ) -> Tensor:
        """Each data symbol's phase, from its own tracking pilots and the symbols around it."""
        received, direct, image = (
            select(x, self.pilots.tracking_subcarriers, SUBCARRIER) for x in (data, *channels[:2])
        )
        expected = _expected(self.pilots.tracking_symbols(self.rdtype), direct, image)
        no = off_zero(ops.mean(channels.no, axis=1, keepdims=True))
        evidence = _over_band(received, expected) * (2 / no)
        step = _step_variance(evidence)
        # A pilot block's phases are as good as known.
        anchors = ops.concatenate([ops.cos(at_pilots), ops.sin(at_pilots)], axis=PART) * (10 / step)
        belief = _smoothed_over_time(self._in_order(anchors, evidence), step)
        return _angle(select(Quaternion(belief), self.pilots.data_positions).parts)

    def _decided(self, data: Quaternion, channels: Channels) -> Quaternion:
        matched, gain, _ = combine(data, channels.direct, channels.no, channels.image)
        decided = self.psk.decide(matched, gain).materialize()
        return self.pilots.with_tracking(select(decided, self.pilots.data_subcarriers, SUBCARRIER))

    def _antenna_phases(
        self, innovation: Quaternion, symbols: Quaternion, direct: Quaternion
    ) -> Tensor:
        """What the pilots' phases lack between their two symbols, which the data around them show.

        Each TX antenna has its pilot in another symbol, so that error rotates their channels apart.
        """
        signs = ops.cast(np.reshape([1, -1], (2, 1, 1)), self.rdtype)
        slope = (direct.times_complex(0 * signs, signs).materialize() @ symbols).materialize()
        terms = innovation.dot(slope), slope.norm2()
        sums = ops.concatenate([sum_antennas(band_sum(materialize(x))) for x in terms], axis=ENTRY)
        gaps, none = len(self.pilots.positions) - 1, [(0, 0)] * 5
        width = min(self.pilots.spacing - 1, sums.shape[0])
        sums = ops.pad(sums, [(0, gaps * width - sums.shape[0]), *none])
        sums = ops.sum(ops.reshape(sums, (gaps, width, -1, 1, 2, 1, 1)), axis=1)
        around = ops.pad(sums, [(0, 1), *none]) + ops.pad(sums, [(1, 0), *none])
        error, weight = ops.split(around, 2, axis=ENTRY)
        return -signs * error / off_zero(weight)


def _expected(symbols: Quaternion, direct: Quaternion, image: Quaternion) -> Quaternion:
    return (direct @ symbols + image @ symbols.bar().materialize()).materialize()


def _over_band(block: Quaternion, other: Quaternion) -> Tensor:
    """Their correlation in each symbol, as a phasor with its two parts on the axis `PART`."""
    parts = [sum_antennas(band_sum(part)) for part in correlation(block, other)]
    return materialize(ops.concatenate(parts, axis=PART))


def _angle(phasors: Tensor) -> Tensor:
    real, imag = ops.split(phasors, 2, axis=PART)
    return materialize(ops.arctan2(imag, real + 1e-18))


def _frame_sum(x: Tensor) -> Tensor:
    return ops.sum(x, axis=(0, ENTRY), keepdims=True)[0]


def _rx_image(innovation: Quaternion, data: Quaternion, phases: Tensor) -> list[Tensor]:
    """What `gamma_r` lacks. Its image rotates against the phase, and so shows in the innovation."""
    parts = correlation(innovation, derotated(data.bar(), phases))
    power = off_zero(_frame_sum(band_sum(materialize(data.norm2()))))
    return [materialize(-_frame_sum(band_sum(part)) / power) for part in parts]


def _size(phasors: Tensor) -> Tensor:
    return ops.sqrt(off_zero(ops.sum(phasors * phasors, axis=PART, keepdims=True)))


def _step_variance(evidence: Tensor) -> Tensor:
    """That of the phase from symbol to symbol: within a block, less what noise explains."""
    size = _size(evidence)
    first, second = ops.split(evidence / size, 2, axis=ENTRY)
    noise = ops.sum(1 / ops.maximum(size, 1e-3), axis=ENTRY, keepdims=True)
    # Faded blocks say little. The constant keeps a few strong ones from deciding alone.
    weight = 1 / (noise + 0.01)
    jump = ops.sum((second - first) ** 2, axis=PART, keepdims=True)
    excess, floor = _frame_sum(weight * (jump - noise)), LEAST_STEP / 2 * _frame_sum(weight * noise)
    return materialize(ops.maximum(excess, floor) / _frame_sum(weight) + 1e-8)


def _smoothed_over_time(evidence: Tensor, step: Tensor) -> Tensor:
    """A random walk's smoother on phasors, whose length is the inverse variance of their angle."""

    def block(belief: Tensor, symbols: Tensor) -> tuple[Tensor, Tensor]:
        before = []
        for symbol in ops.split(symbols, 2, axis=ENTRY):
            before.append(belief)
            belief = (belief + symbol) / (1 + step * _size(belief + symbol))
        return belief, ops.concatenate(before, axis=ENTRY)

    # Both directions run in one loop, side by side on the antenna axis.
    both = ops.concatenate([evidence, flip(evidence, 0, ENTRY)], axis=2)
    _, beliefs = scan(block, ops.zeros_like(both[0, :, :, :1]), both)
    past, future = ops.split(beliefs, 2, axis=2)
    return past + evidence + flip(future, 0, ENTRY)
