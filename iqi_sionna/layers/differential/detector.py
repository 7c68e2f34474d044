"""The differential Alamouti detector.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from keras import ops
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import finite
from iqi_sionna._support.run_time_values import key_of, value_of, values_as
from iqi_sionna.backend.tensors import Tensor, blockwise, differentiable
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero, sum_antennas
from iqi_sionna.layers.core.base import called_so_far, serializable
from iqi_sionna.layers.core.overfit import overfit_of
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.core.recurrent import Compensator, Detector, delayed, last
from iqi_sionna.layers.steps.soft_decisions import (
    BlockLikelihood,
    NoiseTrack,
    calibrated_llrs,
    fresh_track,
)


class DetectorState(NamedTuple):
    previous: Quaternion
    track: NoiseTrack


@serializable
class DifferentialDetector(Detector):
    """Decides the two entries of `Z_(k-1)^H Z_k`, summed over the RX antennas.

    This is (1) in the manual's "How the receivers work", and equation 8 in the paper of Chen et al.
    The LLRs, (27) to (31), are ours: they allow for the image and for fading, besides the noise.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; 2 by default.
        constellation: in its place, one from `psk_constellation`, or a name such as `8psk`.
        hard_out: whether to give bits in place of LLRs.
        overfit: the log-likelihoods are divided by `1 + 2 overfit`. By default it is that of the
            compensator before it, which has learnt from its own decisions and so looks too sure.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and the noise variance `no`.

    Output: `[batch, n]` LLRs, `log P(1) / P(0)`, or with `hard_out=True` bits, which need no `no`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> DifferentialDetector(grid, 3)(y, no).shape  # 20 blocks, 2 entries, 62 subcarriers, 3 bits
    (None, 7440)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | str | None = None,
        hard_out: bool = False,
        overfit: float | None = None,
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
        self.overfit = None if overfit is None else finite("overfit", overfit, 0, 1)
        self.remember(overfit=self.overfit)
        self._program_with = cache(self._compile)

    def _program_for(self, inputs: Tensor) -> Callable[..., Any]:
        if self.overfit is not None or self.hard_out:
            return self._run
        # A link sees its receiver's layers, whatever is done to the grid between them.
        earlier = [x.overfit for x in called_so_far() if isinstance(x, Compensator)]
        overfit = overfit_of(inputs) or max(earlier, default=0.0)
        return self._program_with(overfit) if overfit else self._run

    def _compile(self, overfit: float) -> Callable[..., Any]:
        def run(*inputs: Tensor) -> Any:
            with values_as([key_of(self, "overfit")], [overfit]):
                return self._run_stream(*inputs)

        return differentiable(run)

    def fresh_state(self, block: Quaternion) -> DetectorState:
        return DetectorState(previous=block.zeros(), track=fresh_track(block))

    def metric(
        self, blocks: Quaternion, index: Tensor, state: DetectorState
    ) -> tuple[Quaternion, DetectorState]:
        """The soft symbols that hard decisions are taken on, and the state after them."""
        products = (delayed(blocks, state.previous).materialize().H @ blocks).materialize()
        return products.sum_antennas(), state._replace(previous=last(blocks))  # (1)

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: DetectorState
    ) -> tuple[Tensor, DetectorState]:
        given = value_of(self, "overfit")
        overfit = 0.0 if given is None else given

        def detect(state: DetectorState, inputs: Any) -> tuple[DetectorState, Tensor]:
            blocks, index = inputs
            previous, weight = delayed(blocks, state.previous), ops.cast(index > 0, self.rdtype)
            bits, track = compare_blocks(
                self.psk, previous.materialize(), blocks, no, weight, state.track, overfit
            )
            return DetectorState(last(blocks), track), bits

        state, bits = blockwise(detect, state, (blocks, index))
        return bits, state


def compare_blocks(
    psk: Psk,
    previous: Quaternion,
    current: Quaternion,
    no: Tensor | None,
    weight: Tensor,
    track: NoiseTrack,
    overfit: float = 0.0,
) -> tuple[Tensor, NoiseTrack]:
    """LLRs of what took `previous` to `current`, or bits if there is no `no`."""
    products = (previous.H @ current).materialize()
    if no is None:
        return psk.hard_bits(products.sum_antennas()), track  # (1)
    # (27). Weigh each antenna by its own noise, in units of the quietest one's.
    no = off_zero(no)
    quietest = ops.min(no, axis=1, keepdims=True)
    likelihood = BlockLikelihood(
        metric=(products * (quietest / no)).sum_antennas(),
        energy=sum_antennas((current.norm2() + previous.norm2()) * (quietest / no)),
        variance=2 * quietest,
        weight=weight,
        reference_share=0.5,
        overfit=overfit,
    )
    return calibrated_llrs(psk, likelihood, 2 * current.parts.shape[2], track)  # (28) to (31)
