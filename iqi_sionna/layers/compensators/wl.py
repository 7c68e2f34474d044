"""The blind widely linear compensator.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

from typing import Any, NamedTuple

from keras import ops
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.backend.tensors import Tensor, blockwise, materialize, scan
from iqi_sionna.layers.compensators.rls import (
    Received,
    RLSCompensator,
    regress,
    release_false_lock,
    rls_update,
)
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.steps.format_1 import ReadsFormat1
from iqi_sionna.layers.steps.image_sums import ImageSums, remove_rx_image
from iqi_sionna.spec.receivers import FORGETTING, REMOVE_RX_IMAGE

# The factor in `overfit = OVERFIT_FACTOR (1 - forgetting)`. Higher gives more cautious LLRs, and
# lower surer ones. `tools/fit_constants.py` checks and re-derives it.
OVERFIT_FACTOR = 1.0
# The data blocks for which `Gamma` stays zero, while the RX image's estimate is still rough.
# With none, they can throw a faded subcarrier's 8PSK into a false lock; more delay the start.
HELD_BLOCKS = 2
# `kappa` in (4), the factor by which the pairs' sums fade in each block. Higher keeps `gamma_r`
# steadier; lower follows slow fades better, but each step of `gamma_r` disturbs `Gamma`.
_IMAGE_MEMORY = 0.95


class Rls(NamedTuple):
    gamma: Quaternion
    # `Phi`.
    energy: Tensor
    # Of the block before. Within the scan, `previous` is its `B`; between calls, its `Z`.
    previous: Quaternion
    previous_bar: Quaternion


class WLState(NamedTuple):
    rls: Rls
    image_sums: ImageSums


@serializable
class WLCompensator(RLSCompensator, ReadsFormat1):
    """Cancels the image with `Z + Gamma bar(Z)`, one `Gamma` for each subcarrier and antenna.

    This is the widely linear receiver. Recursive least squares (RLS) tracks `Gamma` from its own
    decisions `U`. Each block `Z_k` takes these steps::

        C = Z_k + Gamma bar(Z_k),  B = Z_(k-1) + Gamma bar(Z_(k-1))      (5)
        U = decide(B^H C)                                                (6)
        E = C - B U,  Delta = bar(Z_k) - bar(Z_(k-1)) U                  (7)
        Phi = lambda Phi + |Delta|^2,  Gamma = Gamma - E Delta^H / Phi   (8)
        output = (Z_k + Gamma bar(Z_k)) / sqrt(1 + |Gamma|^2)            (9)

    The numbers are those of the manual's "How the receivers work". In the paper of Chen et al.,
    (5) is equation 60, (6) is 8, (7) is 62 to 65, and (8) is 66.

    `remove_rx_image` keeps a faded subcarrier from locking onto its mirror's data. It first cancels
    the receiver's own image by (2) to (4), and restarts by (10) a pair that has locked all the
    same. The paper has neither step.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; 2 by default.
        constellation: in its place, one from `psk_constellation`, or a name such as `8psk`.
        forgetting: `lambda`, applied once a block. Less follows faster fading.
        remove_rx_image: `False` gives the paper's receiver.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.layers import DifferentialDetector
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> compensator = WLCompensator(grid, 2, forgetting=0.9)
    >>> DifferentialDetector(grid, 2)(compensator(y), no).shape
    (None, 4960)
    """

    _overfit_scale = OVERFIT_FACTOR

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | str | None = None,
        forgetting: float = FORGETTING.default,
        remove_rx_image: bool = REMOVE_RX_IMAGE.default,
        return_state: bool = False,
        stateful: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            resource_grid,
            num_bits_per_symbol,
            constellation=constellation,
            forgetting=forgetting,
            return_state=return_state,
            stateful=stateful,
            precision=precision,
            **kwargs,
        )
        if isinstance(remove_rx_image, str):
            remove_rx_image = REMOVE_RX_IMAGE.check(remove_rx_image)
        self.remove_rx_image = remove_rx_image
        self.remember(remove_rx_image=remove_rx_image)

    def fresh_state(self, block: Quaternion) -> WLState:
        zeros = block.zeros()
        rls = Rls(gamma=zeros, energy=zeros.norm2(), previous=zeros, previous_bar=zeros)
        return WLState(rls, ImageSums.fresh(block))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: WLState
    ) -> tuple[Quaternion, WLState]:
        rls = state.rls
        rls = rls._replace(previous=rls.previous + rls.gamma @ rls.previous_bar)  # `B` of (5)
        (rls, sums), outputs = blockwise(self._adapt, state._replace(rls=rls), (blocks, index))
        return outputs, WLState(rls._replace(previous=rls.previous_bar.bar()), sums)

    def _adapt(self, state: WLState, inputs: tuple[Quaternion, Tensor]) -> tuple[WLState, Any]:
        (rls, sums), (blocks, index), held = state, inputs, 0
        if self.remove_rx_image:
            blocks, sums = remove_rx_image(blocks, index, sums, _IMAGE_MEMORY)  # (2) to (4)
            held = HELD_BLOCKS
        rls, outputs = scan(self._step, rls, (blocks, ops.cast(index > held, self.rdtype)))
        return WLState(rls, sums), outputs

    def _step(self, rls: Rls, inputs: tuple[Quaternion, Tensor]) -> tuple[Rls, Quaternion]:
        z, adapts = inputs
        now, forgetting = Received.of(z), value_of(self, "forgetting")
        fit = regress(self.psk, rls.gamma, now, rls.previous, rls.previous_bar)  # (5) to (7)
        gamma, energy = rls_update(rls.gamma, rls.energy, fit, forgetting, z.norm2(), adapts)  # (8)
        if self.remove_rx_image:
            gamma = release_false_lock(gamma)  # (10)
        # This is also the next block's `B`, which spares each step a product.
        compensated = now.compensated(gamma)
        output = compensated * materialize(ops.rsqrt(1 + gamma.norm2()))  # (9)
        return Rls(gamma, energy, previous=compensated, previous_bar=now.z_bar), output
