"""The blind widely-linear compensator."""

from typing import Any, NamedTuple

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.backend import Tensor, materialize, scan
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.layers.compensators.rls import (
    REGULARISATION,
    Observation,
    RlsCompensator,
    regress_on,
    release_false_lock,
    rls_update,
)
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.format_1 import TakesFormat1
from iqi_sionna.layers.core.image_sums import ImageSums, remove_rx_image
from iqi_sionna.layers.core.recurrent import last
from iqi_sionna.model.receivers import REMOVE_RX_IMAGE

# `overfit` over the RLS's step, `1 - forgetting`. Higher gives more cautious LLRs, and lower surer
# ones. `experiments/fit_constants.py` checks and re-derives it.
OVERFIT_FACTOR = 1.0
# `Gamma` stays zero for this many data blocks, while the RX image's estimate is still rough.
# With none, they can throw a faded subcarrier's 8PSK into a false lock; more delay the start.
HELD_BLOCKS = 2
# Of the pairs' sums behind the RX image's estimate. Higher keeps that estimate steadier; lower
# follows slow fades better, but each step of the estimate disturbs `Gamma`.
_IMAGE_MEMORY = 0.95


class Rls(NamedTuple):
    gamma: Quaternion
    energy: Tensor
    previous: Quaternion
    previous_image: Quaternion


class WLState(NamedTuple):
    rls: Rls
    image_sums: ImageSums


@serializable
class WLCompensator(TakesFormat1, RlsCompensator):
    """Cancels the image with `Z + Gamma bar(Z)`, one `Gamma` for each subcarrier and antenna.

    This is the widely linear receiver. Recursive least squares (RLS) tracks `Gamma` from its own
    decisions `U`. With `C_k = Z_k + Gamma bar(Z_k)`, each block takes these steps::

        E = C_k - C_(k-1) U
        Delta = bar(Z_k) - bar(Z_(k-1)) U
        R = forgetting R + |Delta|^2
        Gamma = Gamma - E Delta^H / R

    `remove_rx_image` keeps a faded subcarrier from locking onto its mirror's data: it first cancels
    the receiver's own image, and restarts a pair that has locked all the same. Without it, this is
    the paper's. The manual derives it under "How the receivers work".

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; or give its `constellation`.
        forgetting: of the RLS, applied once a block; 0.81. Less follows faster fading.
        remove_rx_image: `False` gives the paper's receiver.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.layers import DifferentialDetector
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> compensator = WLCompensator(grid, 2, forgetting=0.9)
    >>> DifferentialDetector(grid, 2, overfit=compensator.overfit)(compensator(y), no).shape
    (None, 4960)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        remove_rx_image: bool = REMOVE_RX_IMAGE.default,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        if isinstance(remove_rx_image, str):
            remove_rx_image = REMOVE_RX_IMAGE.check(remove_rx_image)
        self.remove_rx_image = remove_rx_image
        self.remember(remove_rx_image=remove_rx_image)

    def overfit_factor(self) -> float:
        return OVERFIT_FACTOR

    def fresh_state(self, block: Quaternion) -> WLState:
        return WLState(Rls(block, block.norm2(), block, block), ImageSums.fresh(block))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: WLState
    ) -> tuple[Quaternion, WLState]:
        sums, held = state.image_sums, 0
        if self.remove_rx_image:
            (blocks, sums), held = remove_rx_image(blocks, index, sums, _IMAGE_MEMORY), HELD_BLOCKS
        gamma, energy, previous, image = state.rls
        start = Rls(gamma, energy, previous + gamma @ image, image)
        rls, outputs = scan(self._step, start, (blocks, ops.cast(index > held, self.rdtype)))
        return outputs, WLState(rls._replace(previous=last(blocks)), sums)

    def _step(self, rls: Rls, inputs: tuple[Quaternion, Tensor]) -> tuple[Rls, Quaternion]:
        """Within the scan, `rls.previous` is compensated, which spares each step a product."""
        block, adapts = inputs
        image = block.bar().materialize()
        seen = Observation(block, image, rls.previous, rls.previous_image)
        fit = regress_on(self.psk, rls.gamma, seen)
        forgetting = value_of(self, "forgetting")
        floor = REGULARISATION * block.norm2()
        gamma, energy = rls_update(rls.gamma, rls.energy, fit, forgetting, floor, adapts)
        if self.remove_rx_image:
            gamma = release_false_lock(gamma)
        output = (block + gamma @ image).materialize()
        # This scale keeps white noise at its variance.
        return Rls(gamma, energy, output, image), output * materialize(ops.rsqrt(1 + gamma.norm2()))
