"""`sync="blind"`: the stages between the RX mixer and the receiver."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import (
    Tensor,
    compiled,
    constant,
    make_complex,
    materialize,
    to_numpy,
)
from iqi_sionna.layers import (
    DCCanceller,
    Estimates,
    PhaseTracker,
    PilotPhaseSmoother,
    PilotPhaseTracker,
    Synchroniser,
)
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, sum_antennas
from iqi_sionna.layers.core.sample_layer import phasor
from iqi_sionna.layers.steps import rx_image
from iqi_sionna.layers.steps.symbol_phase import correlation, derotated
from iqi_sionna.layers.sync import wideband_image
from iqi_sionna.spec.link_spec import SyncSpec

# An offset is left alone if the carrier turns by less than all of these, in radians: in a frame, in
# a block, and between pilot blocks. Higher leaves the receiver more to follow; lower removes an RX
# image on less evidence.
STILL_IN_FRAME, STILL_IN_BLOCK, STILL_BETWEEN_PILOTS = 4.0, 0.03, 0.2
# The tracker counts as idle below this `turning`. Higher leaves more slow phase noise untracked;
# lower takes the tracker's own noise for it, and so removes a TX image's improperness too.
IDLE = 0.02


class Acquired(NamedTuple):
    """A frame's blocks."""

    # With only the DC offset and the timing undone, if the carrier offset is small.
    untouched: Quaternion
    cleaned: Quaternion
    # Of the RX image that was removed, as in `model.wideband`.
    coefficients: Tensor
    # What was taken off each symbol for the offset, in radians.
    phases: Tensor
    # In cycles a sample.
    offset: Tensor


class BlindSync:
    """Removes the DC offset, the RX image, the offsets of timing and carrier, and the common phase.

    An RX image has to go before the carrier is turned back, which would set it rotating. But it can
    be told from a TX image only if the carrier turns. Where that all but stands still, both are
    left to the receiver, as in a link with a perfect oscillator.
    """

    def __init__(self, spec: SyncSpec) -> None:
        layout, pilots, precision = spec.frame.grid, spec.pilots, spec.frame.precision
        tracker: Any = PilotPhaseTracker if pilots else PhaseTracker
        if pilots and pilots.tracking_pilots:
            tracker = PilotPhaseSmoother
        options = pilots.options if pilots else {}
        limits = [STILL_IN_FRAME / layout.num_blocks, STILL_IN_BLOCK]
        limits += [STILL_BETWEEN_PILOTS / pilots.spacing] if pilots else []
        self._still_offset = min(limits) / (4 * np.pi * layout.symbol_length)
        self.layers: list[Any] = [
            DCCanceller(precision=precision),
            Synchroniser(layout, precision=precision),
            tracker(layout, constellation=spec.frame.modulation, precision=precision, **options),
        ]

    def __call__(self, samples: Tensor, no: Tensor) -> Quaternion:
        """The blocks in a frame's samples."""
        return self.tracked(self.acquired(samples), no)[0]

    def acquired(self, samples: Tensor) -> Acquired:
        """All that does not depend on the waveform."""
        y = materialize(self.layers[0](samples))
        with_image, offset, phases = self._demodulated(y)
        untouched = derotated(with_image, -phases)
        coefficients = wideband_image.coefficients_under_offset(y, ops.stop_gradient(offset))
        y = materialize(wideband_image.without_image(y, coefficients))
        cleaned, offset, phases = self._demodulated(y)
        return Acquired(untouched, cleaned, coefficients, phases, offset)

    def tracked(self, frame: Acquired, no: Tensor) -> tuple[Quaternion, Tensor, Tensor]:
        """The blocks, the phases that the tracker took off, and whether the carrier stood still."""
        output = self.layers[-1].run_blocks(frame.cleaned, no)
        real, imag = (sum_antennas(band_sum(x)) for x in correlation(frame.cleaned, output))
        phases = ops.arctan2(imag, real + 1e-18)
        is_still = (ops.abs(frame.offset) < self._still_offset) & (_turning(phases) <= IDLE)
        blocks = ops.where(is_still, frame.untouched.parts, output.parts)
        return Quaternion(blocks).materialize(), phases, is_still

    def _demodulated(self, y: Tensor) -> tuple[Quaternion, Tensor, Tensor]:
        synchroniser = self.layers[1]
        layout, (grid, state) = synchroniser.layout, synchroniser.run_frame(y)
        offset = synchroniser.cfo_hz(state)[:, None, None, None, None] / layout.bandwidth
        middles = np.arange(layout.num_ofdm_symbols) * layout.symbol_length + layout.fft_size / 2
        start = synchroniser.window_start(state)[:, None, None, None, None]
        phases = (
            2 * np.pi * offset * (start + constant(middles.reshape(-1, 1, 1, 2, 1, 1), start.dtype))
        )
        return layout.to_blocks(materialize(grid)), offset, phases


class SyncedEstimator:
    """The estimates of a compensator behind `BlindSync`, with the RX image that this took away."""

    def __init__(self, sync: BlindSync, compensator: Any) -> None:
        self._sync, self._compensator = sync, compensator
        self._front_end = compiled(self._run)

    def __call__(self, samples: Tensor, no: Tensor) -> Estimates:
        grid, gamma_r, is_still = self._front_end(samples, no)
        found = self._compensator.track(grid)
        gamma_r = np.where(to_numpy(is_still), found.gamma_r, to_numpy(gamma_r))
        return Estimates(gamma_r, found.gamma_t_squared)

    def _run(self, samples: Tensor, no: Tensor) -> tuple[Tensor, ...]:
        frame = self._sync.acquired(samples)
        blocks, phases, is_still = self._sync.tracked(frame, no)
        removed = make_complex(*wideband_image.gamma_r(frame.coefficients, [0], phases.dtype))
        rest = _rotating_image(frame, phases)[:, None, :, 0, 0, 0]
        gamma_r = (removed[..., 0] + rest) / (1 + ops.conj(removed[..., 0]) * rest)
        return self._compensator.layout.to_grid(blocks), gamma_r, is_still[..., 0, 0]


def _turning(phases: Tensor) -> Tensor:
    return wideband_image.turning(phasor(2 * phases), (0, 3))[0]


def _rotating_image(frame: Acquired, phases: Tensor) -> Tensor:
    """The `gamma_r` of what phase noise has shown to be left: the improperness that it rotates."""
    # The reference block is improper itself.
    blocks = Quaternion(derotated(frame.cleaned, phases).parts[1:])
    rotations = phasor(2 * (frame.phases + phases))[1:]
    spread = ops.maximum(_turning(frame.phases + phases), IDLE)
    squares = make_complex(*map(band_sum, correlation(blocks, blocks.bar())))
    rotating = ops.sum(squares * (rotations - ops.mean(rotations, (0, 3), True)), (0, 3), True)[0]
    parts = [x / spread for x in (ops.real(rotating), ops.imag(rotating))]
    power = ops.sum(band_sum(blocks.norm2()), axis=0)
    gamma_r = make_complex(*rx_image.gamma_r(ops.concatenate([*parts, power], axis=-1)))
    return ops.where(wideband_image.is_slow(frame.offset), gamma_r, 0 * gamma_r)
