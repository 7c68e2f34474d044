"""The common phase of a coherent signal with pilots."""

from functools import cached_property
from typing import Any, NamedTuple

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, constant, materialize
from iqi_sionna.layers.coherent.pilot_filters import smoother
from iqi_sionna.layers.coherent.pilots import PilotLayer
from iqi_sionna.layers.core import serializable
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero, sum_antennas
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.layers.steps.common_phase import CommonPhaseTracker, Fit, Track

# The LMS steps of the two paths, and of the direct path's drift. Higher keeps QAM in lock in faster
# fading; at about 1.1, 0.7 and 0.4 the loop rings, and the tracker switches itself off.
DIRECT_STEP = 0.8
IMAGE_STEP = 0.35
DRIFT_STEP = 0.24
# Higher lags less behind a steady drift; lower lets less noise build up in it.
DRIFT_MEMORY = 0.96
# What the filter over frequency is made for. Higher is quieter; lower follows the band's edges.
NOISE_RATIO = 1e-3
# Lock is lost where pilots fit this many times worse than data, or where they show the direct path
# to be off by this share of the power. Higher keeps following dense QAM and weak signals; lower
# lets go sooner in fading that is too fast, where following does harm.
LOST_MISFIT, LOST_SHARE = 7.0, 0.35
# Of those measures, from pilot to pilot. Higher is steadier; lower notices sooner.
LOCK_MEMORY = 0.95


class Lock(NamedTuple):
    """Fading sums of powers over the band."""

    data_misfit: Tensor
    pilot_misfit: Tensor
    # At the pilots: of the direct path's error, and of all that arrives.
    path_error: Tensor
    power: Tensor

    @property
    def weight(self) -> Tensor:
        """0 out of lock, where QAM's decisions still fit well and only the pilots show it."""
        misfit = self.pilot_misfit / off_zero(LOST_MISFIT * self.data_misfit)
        error = self.path_error / off_zero(LOST_SHARE * self.power)
        return 1 - ops.minimum(ops.maximum(misfit, error), 1) ** 4


@serializable
class PilotPhaseTracker(PilotLayer, CommonPhaseTracker):
    """Rotates each OFDM symbol back by `arg sum z conj(P U + Q bar(U))`, summed over the band.

    `U` is the pilot, or between pilots its own decision, and `P` and `Q` are the direct and image
    channel as it tracks them. They are kept smooth over frequency, for paths within the prefix, so
    that no subcarrier can lock onto wrong decisions. It leaves a steady phase alone, and lets go
    when the pilots show that the channel moves too fast for it.

    Args:
        resource_grid: a symmetric Sionna grid.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK.
        constellation: in its place, Sionna's QAM or a name such as `16qam`.
        pilot_spacing, pilot_boost_db: the encoder's; 8 blocks and 0 dB.
        return_state, stateful: to carry a frame over calls.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, without RX image.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> y = keras.Input([1, 1, 42, 64], dtype="complex64")
    >>> PilotPhaseTracker(make_resource_grid(num_blocks=21), 2, pilot_spacing=10)(y).shape
    (None, 1, 1, 42, 64)
    """

    alphabet = psk_or_qam
    rx_image_step = 0.02

    def __init__(
        self, resource_grid: ResourceGrid, num_bits_per_symbol: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        if self.pilots.tracking_pilots:
            raise ValueError("PilotPhaseTracker takes no tracking_pilots: use PilotPhaseSmoother")

    def fresh_state(self, block: Quaternion) -> Track:
        track = super().fresh_state(block)
        # The direct path's drift from block to block, and the lock.
        return track._replace(extra=(block, Lock(*[track.phase] * len(Lock._fields))))

    def gain(self, track: Track) -> Tensor:
        _, lock = track.extra
        return track.phase_scatter.gain * lock.weight

    def symbols(self, decided: Quaternion, index: Tensor) -> Quaternion:
        pilot = self.pilots.block(self.rdtype)
        return Quaternion(ops.where(self._is_pilot(index), pilot.parts, decided.parts))

    def updated(self, track: Track, fit: Fit, innovation: Quaternion, index: Tensor) -> Track:
        is_pilot, pilots, (drift, lock) = self._is_pilot(index), self.pilots, track.extra
        # Strong QAM symbols count for more, but a boosted pilot must not overshoot.
        scale = ops.where(is_pilot, constant(1 / pilots.power, self.rdtype), 1)
        matched = (fit.symbols.H * scale).materialize()
        direct = self._smoothed(innovation @ matched)
        image = self._smoothed(innovation @ matched.bar().materialize())
        goes_on = ops.cast(index > 0, self.rdtype)
        drift = (drift * DRIFT_MEMORY + direct * (DRIFT_STEP * goes_on)).materialize()
        misfit = _power(innovation) * scale * goes_on
        after_data = lock._replace(data_misfit=lock.data_misfit + misfit / (pilots.spacing - 1))
        arrived = _power((innovation + fit.direct + fit.image).materialize()) * scale
        added = Lock(0, misfit, _power(direct) * goes_on, arrived * goes_on)
        sums = zip(lock, added, after_data, strict=True)
        lock = Lock(*(ops.where(is_pilot, LOCK_MEMORY * (x + new), y) for x, new, y in sums))
        return track._replace(
            direct=track.direct + direct * (1 - (1 - DIRECT_STEP) * goes_on) + drift,
            image=track.image + image * (IMAGE_STEP * goes_on),
            extra=(drift, lock),
        )

    def _is_pilot(self, index: Tensor) -> Tensor:
        is_last = ops.equal(index, self.layout.num_blocks - 1)
        return ops.equal(index % self.pilots.spacing, 0) | is_last

    @cached_property
    def _smoother(self) -> tuple[Any, Any]:
        return smoother(self.layout, NOISE_RATIO)

    def _smoothed(self, x: Quaternion) -> Quaternion:
        analysis, synthesis = (constant(factor, self.cdtype) for factor in self._smoother)
        return Quaternion.from_pairs(x.materialize().pairs() @ analysis @ synthesis).materialize()


def _power(x: Quaternion) -> Tensor:
    return materialize(band_sum(sum_antennas(x.norm2())))
