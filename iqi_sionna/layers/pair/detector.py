"""The mirror-pair receiver."""

from typing import Any, NamedTuple

from keras import ops
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, blockwise, materialize
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.recurrent import Detector
from iqi_sionna.layers.pair.band import band_mean
from iqi_sionna.layers.pair.decisions import pair_llrs
from iqi_sionna.layers.pair.tracker import IMAGE_SUMS_MEMORY, Tracker, follow
from iqi_sionna.layers.steps.format_1 import ReadsFormat1
from iqi_sionna.layers.steps.image_sums import ImageSums, remove_rx_image
from iqi_sionna.layers.steps.rx_image import cumulative


class PairState(NamedTuple):
    tracker: Tracker
    image_sums: ImageSums
    # The power of the stream's first block that was not silent, and zero until then.
    unit: Tensor


@serializable
class PairDetector(Detector, ReadsFormat1):
    """Tracks the direct and the image path of each subcarrier, and decides mirror pairs together.

    The compensators null the image; this layer uses it as a second copy of the mirror's data. It
    learns the noise, the speed and the imbalance from the grid, in about 50 blocks, so it has no
    settings. The decisions do not depend on `no`, which only tempers the LLRs at low SNR.

    Its model is `Z_k = G_k + R_k + noise`, with the direct path `G_k = P S_k` and the image path
    `R_k = Q bar(S_k)`. A block's data `U_k` rotate them, and fading adds the slopes `V_G` and
    `V_R`. A Kalman filter follows that; the manual has it under "The mirror-pair receiver"::

        G_k = (G_(k-1) + V_G) U_k
        R_k = (R_(k-1) + V_R) bar(U_k)

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; 2 by default.
        constellation: in its place, one from `psk_constellation`, or a name such as `8psk`.
        hard_out: whether to give bits in place of LLRs.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and the noise variance `no`.

    Output: `[batch, n]` LLRs, `log P(1) / P(0)`, or with `hard_out=True` bits, which need no `no`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> PairDetector(grid, 2)(y, no).shape
    (None, 4960)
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
        super().__init__(
            resource_grid,
            num_bits_per_symbol,
            constellation=constellation,
            hard_out=hard_out,
            return_state=return_state,
            stateful=stateful,
            precision=precision,
            **kwargs,
        )

    def fresh_state(self, block: Quaternion) -> PairState:
        unit = ops.zeros_like(block.parts[..., :1, :1, :1])
        return PairState(Tracker.fresh(block), ImageSums.fresh(block), unit)

    def metric(
        self, blocks: Quaternion, index: Tensor, state: PairState
    ) -> tuple[Quaternion, PairState]:
        """Return the soft symbols that hard decisions are taken on, and the state after them."""
        _, metric, _, state = self._follow(blocks, index, state)
        return metric, state

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: PairState
    ) -> tuple[Tensor, PairState]:
        def detect(state: PairState, inputs: Any) -> tuple[PairState, Tensor]:
            blocks, index = inputs
            blocks, metric, misfit, state = self._follow(blocks, index, state)
            if no is None:
                return state, self.psk.hard_bits(metric)
            return state, pair_llrs(self.psk, metric, misfit, blocks, no)

        state, bits = blockwise(detect, state, (blocks, index))
        return bits, state

    def _follow(
        self, blocks: Quaternion, index: Tensor, state: PairState
    ) -> tuple[Quaternion, Quaternion, Tensor, PairState]:
        blocks, sums = remove_rx_image(blocks, index, state.image_sums, IMAGE_SUMS_MEMORY)
        unit = ops.where(state.unit > 0, state.unit, _first_power(blocks))
        scaled = blocks * materialize(ops.rsqrt(ops.where(unit > 0, unit, 1)))
        tracker, found = follow(self.psk, state.tracker, scaled, index)
        return blocks, found.metric, found.misfit, PairState(tracker, sums, unit)


def _first_power(blocks: Quaternion) -> Tensor:
    """Return the power of the first block that is not silent, or zero."""
    powers = band_mean(blocks.norm2())
    is_heard = ops.cast(powers > 0, powers.dtype)
    return ops.sum(ops.where(cumulative(is_heard) < 1.5, powers, 0), axis=0)
