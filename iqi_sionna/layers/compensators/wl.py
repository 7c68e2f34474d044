"""The blind widely-linear compensator."""

from typing import Any, NamedTuple

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._backend import Tensor, scan
from iqi_sionna._checks import positive
from iqi_sionna.alamouti import Quaternion, compensate
from iqi_sionna.layers.compensators.rls import (
    REGULARISATION,
    Observation,
    regress,
    release_false_lock,
    rls_update,
)
from iqi_sionna.layers.core import rx_image
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.recurrent import DecisionLayer

# `overfit` over the RLS's step, `1 - forgetting`. Higher gives more cautious LLRs, and lower surer
# ones. `experiments/fit_constants.py` checks and re-derives it.
OVERFIT_FACTOR = 1.0


class Rls(NamedTuple):
    gamma: Quaternion
    energy: Tensor
    previous: Quaternion
    previous_image: Quaternion


class WLState(NamedTuple):
    rls: Rls
    image_sums: Tensor


@serializable
class WLCompensator(DecisionLayer):
    """Cancels the image with `Z + Gamma bar(Z)`, one `Gamma` for each subcarrier and antenna.

    A decision-directed RLS tracks `Gamma`; `forgetting` applies once a block. `remove_rx_image`
    keeps a faded subcarrier from locking onto its mirror's data: it first cancels the receiver's
    own image, and restarts a pair that has locked all the same. Without it, this is the paper's.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        forgetting: float = 0.81,
        remove_rx_image: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.forgetting = positive("forgetting", forgetting, 1)
        self.overfit = OVERFIT_FACTOR * (1 - self.forgetting)
        self.remove_rx_image = remove_rx_image
        self.remember(forgetting=self.forgetting, remove_rx_image=remove_rx_image)

    def fresh_state(self, block: Quaternion) -> WLState:
        return WLState(Rls(block, block.norm2(), block, block), rx_image.empty_sums(block))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: WLState
    ) -> tuple[Quaternion, WLState]:
        sums = state.image_sums
        if self.remove_rx_image:
            blocks, sums = rx_image.remove_rx_image(blocks, index, sums)
        rls, outputs = scan(self._step, state.rls, (blocks, ops.cast(index > 0, self.rdtype)))
        return outputs, WLState(rls, sums)

    def _step(self, rls: Rls, inputs: tuple[Quaternion, Tensor]) -> tuple[Rls, Quaternion]:
        block, has_data = inputs
        image = block.bar().stored()
        seen = Observation(block, image, rls.previous, rls.previous_image)
        fit = regress(self.psk, rls.gamma, seen)
        fit = fit._replace(error=fit.error * has_data)
        floor = REGULARISATION * block.norm2()
        gamma, energy = rls_update(rls.gamma, rls.energy, fit, self.forgetting, floor)
        if self.remove_rx_image:
            gamma = release_false_lock(gamma, gamma.mirrored())
        return Rls(gamma, energy, block, image), compensate(gamma, block, image)
