"""The widely-linear RLS, which the compensators share."""

from typing import Any, NamedTuple

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.backend import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.core.recurrent import Compensator
from iqi_sionna.model.receivers import FORGETTING

# The RLS is regularised by this share of a block's power. Without it, a block with
# `U = bar(U)`, whose regressor is only noise or rounding, could throw Gamma anywhere.
REGULARISATION = 1e-6
# A pair restarts at this `|Gamma(n)| |Gamma(-n)|`. Higher leaves false locks for longer; lower
# restarts true pairs in fades. `experiments/fit_constants.py` checks and re-derives it.
RESTART_GAMMA_PRODUCT = 0.7


class RlsCompensator(Compensator):
    """A compensator whose RLS forgets by the factor `forgetting` once a block."""

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        forgetting: float = FORGETTING.default,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.forgetting = FORGETTING.check(forgetting)
        self.overfit = self.overfit_factor() * (1 - self.forgetting)
        self.remember(forgetting=self.forgetting)

    def overfit_factor(self) -> float:
        """`overfit` over the RLS's step, `1 - forgetting`."""
        return 0.0


class Observation(NamedTuple):
    """A received block and the one before it, each with its image."""

    block: Quaternion
    image: Quaternion
    previous: Quaternion
    previous_image: Quaternion


class Regression(NamedTuple):
    """`error = Xi + Gamma Delta` and `regressor = Delta`, for the decided symbols."""

    error: Quaternion
    regressor: Quaternion


def regress(psk: Psk, gamma: Quaternion, seen: Observation) -> Regression:
    """Decide the symbols under `gamma`, over all antennas, and measure what is left."""
    previous = (seen.previous + gamma @ seen.previous_image).materialize()
    return regress_on(psk, gamma, seen._replace(previous=previous))


def regress_on(psk: Psk, gamma: Quaternion, seen: Observation) -> Regression:
    """`regress`, where `seen.previous` has been compensated with `gamma` already."""
    current, previous = (seen.block + gamma @ seen.image).materialize(), seen.previous
    metric = previous.H @ current
    if metric.parts.shape[-4] > 1:
        # Compensation scales each antenna's noise by 1 + |Gamma|^2.
        metric = (metric * (1 / (1 + gamma.norm2()))).materialize().sum_antennas()
    decided = psk.decide(metric if psk.num_bits <= 2 else metric.materialize()).materialize()
    return Regression(
        (current - previous @ decided).materialize(),
        (seen.image - seen.previous_image @ decided).materialize(),
    )


def rls_update(
    gamma: Quaternion,
    energy: Tensor,
    fit: Regression,
    forgetting: Tensor,
    floor: Tensor,
    adapts: Tensor,
) -> tuple[Quaternion, Tensor]:
    """The new `Gamma` and `R`. As `Delta Delta^H = |Delta|^2 I`, this is the full 2x2 RLS."""
    energy = materialize(forgetting * energy + fit.regressor.norm2())
    step = materialize(adapts / off_zero(energy + floor))
    return (gamma - (fit.error @ fit.regressor.H) * step).materialize(), energy


def release_false_lock(gamma: Quaternion) -> Quaternion:
    """`gamma`, or zero where both subcarriers of a pair put out the same data.

    `|Gamma(n)| |Gamma(-n)|` is `rho_t` for a true pair without RX image, and 1 for such a one.
    """
    is_true = gamma.norm2() * gamma.mirrored().norm2() < RESTART_GAMMA_PRODUCT**2
    return (gamma * materialize(ops.cast(is_true, gamma.parts.dtype))).materialize()
