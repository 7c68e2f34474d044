"""The mirror-pair receiver in both directions, for whole frames."""

from typing import Any

import keras
from keras import ops
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, flip, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero
from iqi_sionna.layers.core.base import Shape, serializable
from iqi_sionna.layers.core.recurrent import Detector
from iqi_sionna.layers.pair.band import band_mean
from iqi_sionna.layers.pair.decisions import pair_llrs
from iqi_sionna.layers.pair.tracker import BACKWARDS, IMAGE_SUMS_MEMORY, Tracker, follow
from iqi_sionna.layers.pair.turns import fit_reference, turn
from iqi_sionna.layers.steps import rx_image
from iqi_sionna.layers.steps.image_sums import ImageSums, remove_rx_image

# `tools/fit_constants.py` checks and re-derives these constants.
# The first guess of the noise, over the frame's power. Higher starts more cautiously; lower reaches
# a clean link's noise within a shorter packet.
FIRST_NOISE = 0.015
# The first guess of the drift. Higher suits a packet in fast fading; lower one at rest.
FIRST_DRIFT = 0.12
# The second pass's share in the result, beside the third's. Higher evens out the two directions'
# errors in fast fading; lower relies on the pass that knew more.
SECOND_PASS_SHARE = 0.33
# The factor on the metric behind the LLRs, at rest, and its growth with the filter's gain. A slow
# filter remembers its decisions, so a later pass largely hears them again. Higher gives surer LLRs.
BASE_TRUST = 0.26
GAIN_TRUST = 0.52

_NO_STREAM = (
    "PairSmoother cannot stream, since it runs over a whole frame in both directions: leave out "
    "stateful, return_state and initial_state, or use PairDetector"
)


@serializable
class PairSmoother(Detector):
    """Runs the filter of `PairDetector` backwards, forwards and backwards over a whole frame.

    It needs no warm-up, so it suits short packets. The second and the third pass decide each block
    from the paths on both sides of it, which lowers the BER of long frames too. It is blind and has
    no settings. The manual has its equations under "The mirror-pair receiver".

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; 2 by default.
        constellation: in its place, one from `psk_constellation`, or a name such as `8psk`.
        hard_out: whether to give bits in place of LLRs.
        return_state, stateful: refused if true. It cannot stream: each call is a frame of its own.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and the noise variance `no`.

    Output: `[batch, n]` LLRs, `log P(1) / P(0)`, or with `hard_out=True` bits, which need no `no`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=8)
    >>> y, no = keras.Input([1, 1, 16, 64], dtype="complex64"), keras.Input([])
    >>> PairSmoother(grid, 2)(y, no).shape
    (None, 1736)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | str | None = None,
        hard_out: bool = False,
        return_state: bool = False,
        stateful: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        if return_state or stateful:
            raise ValueError(_NO_STREAM)
        super().__init__(
            resource_grid,
            num_bits_per_symbol,
            constellation=constellation,
            hard_out=hard_out,
            precision=precision,
            **kwargs,
        )

    def count_inputs(self, shape: Shape, streaming: bool) -> tuple[int, int]:
        if streaming:
            raise ValueError(_NO_STREAM)
        antennas, blocks = self.check_received(shape)
        if blocks < 2:
            raise self.shape_error("a reference block and at least one block of data", shape)
        return antennas, blocks

    def fresh_state(self, block: Quaternion) -> tuple[()]:
        return ()

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: tuple[()]
    ) -> tuple[Tensor, tuple[()]]:
        blocks, metric, misfit = self._smooth(blocks)
        if no is None:
            return self.psk.hard_bits(metric), state
        return pair_llrs(self.psk, metric, misfit, blocks, no), state

    def frame_metric(self, blocks: Quaternion) -> Quaternion:
        """The soft symbols that a frame's hard decisions are taken on; 0 for its first block."""
        return self._smooth(blocks)[1]

    def _smooth(self, blocks: Quaternion) -> tuple[Quaternion, Quaternion, Tensor]:
        """The blocks without the RX image, and each one's metric and misfit."""
        _, index = self._start_stream(blocks)
        zeros, last = Quaternion(blocks.parts[0]).zeros(), index.shape[0] - 1
        _, sums = remove_rx_image(blocks, index, ImageSums.fresh(zeros), IMAGE_SUMS_MEMORY)
        blocks = rx_image.remove_image(blocks, rx_image.gamma_r(sums.band))
        unit = ops.mean(band_mean(blocks.norm2()), axis=0)
        scaled = (blocks * materialize(ops.rsqrt(ops.where(unit > 0, unit, 1)))).materialize()
        backwards = _reversed(scaled)

        tracker = Tracker.fresh(zeros)
        ones = ops.ones_like(tracker.band.noise)
        noise = FIRST_NOISE * ones + _excess_noise(scaled, unit)
        band = tracker.band._replace(noise=noise, drift=FIRST_DRIFT * ones)
        tracker = tracker._replace(band=band)
        tracker, first = follow(
            self.psk, tracker, backwards, index, direction=BACKWARDS, leaves_messages=True
        )
        # A later pass starts from the block where the one before has ended.
        tracker, second = follow(
            self.psk,
            tracker._replace(paths=turn(fit_reference(tracker.paths))),
            _after_first(scaled),
            index[1:] + last,
            opposite=_reversed(_after_first(first.message)),
            leaves_messages=True,
        )
        _, third = follow(
            self.psk,
            tracker._replace(paths=turn(tracker.paths)),
            _after_first(backwards),
            index[1:] + 2 * last,
            direction=BACKWARDS,
            opposite=_reversed(second.message),
        )

        # (32). Backwards, the symbols are `U^H`.
        third = _reversed(third)
        metric = second.metric * SECOND_PASS_SHARE + third.metric.H * (1 - SECOND_PASS_SHARE)
        metric = metric * (BASE_TRUST + GAIN_TRUST * ops.mean(third.gain, axis=-4, keepdims=True))
        misfit = (second.misfit + third.misfit) / 2
        return blocks, Quaternion(_with_first(metric.parts)), _with_first(misfit)


def _excess_noise(scaled: Quaternion, unit: Tensor) -> Tensor:
    """(33): by how much an antenna's share of noise exceeds that of the best one.

    A packet is too short for the filter to learn that, and a dead antenna would outvote the rest.
    """
    if scaled.parts.shape[2] == 1:
        return 0.0
    power = materialize(scaled.norm2())
    scatter = ops.mean(band_mean(ops.square(power[1:] - power[:-1])), axis=0)
    share = ops.where(unit > 0, 1 - ops.sqrt(off_zero(ops.relu(1 - scatter))), 1)
    return share - ops.min(share, axis=1, keepdims=True)


def _reversed(sequences: Any) -> Any:
    return keras.tree.map_structure(lambda x: flip(x, 0), sequences)


def _after_first(sequences: Any) -> Any:
    return keras.tree.map_structure(lambda x: x[1:], sequences)


def _with_first(sequence: Tensor) -> Tensor:
    """With zeros for the reference block, which has no data."""
    return materialize(ops.concatenate([ops.zeros_like(sequence[:1]), sequence], axis=0))
