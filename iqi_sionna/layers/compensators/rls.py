"""The widely linear recursive least squares (RLS), which the compensators share.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

from typing import Any, NamedTuple

from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.core.recurrent import Compensator
from iqi_sionna.spec.receivers import FORGETTING

# The share of a block's power that is added to the divisor of (8). Without it, a block with
# `U = bar(U)`, whose `Delta` is only noise or rounding, could throw `Gamma` anywhere.
REGULARISATION = 1e-6
# The `|Gamma| |Gamma'|` at which (10) restarts a pair. Higher leaves false locks for longer; lower
# restarts true pairs in fades. `tools/fit_constants.py` checks and re-derives it.
RESTART_GAMMA_PRODUCT = 0.7


class RLSCompensator(Compensator):
    """A compensator that learns from its own decisions, and forgets by `forgetting` a block."""

    # A subclass's `OVERFIT_FACTOR`.
    _overfit_scale = 0.0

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
        self.overfit = self._overfit_scale * (1 - self.forgetting)
        self.remember(forgetting=self.forgetting)


class Received(NamedTuple):
    """A block `Z`, and its image `bar(Z)`."""

    z: Quaternion
    z_bar: Quaternion

    @classmethod
    def of(cls, z: Quaternion) -> "Received":
        return cls(z, z.bar().materialize())

    def compensated(self, gamma: Quaternion) -> Quaternion:
        """Apply (5), which gives `C` for the current block and `B` for the one before."""
        return (self.z + gamma @ self.z_bar).materialize()


class Regression(NamedTuple):
    """`E` and `Delta` of (7), for the decided symbols."""

    error: Quaternion
    delta: Quaternion


def regress(
    psk: Psk, gamma: Quaternion, now: Received, b: Quaternion, z_bar_before: Quaternion
) -> Regression:
    """Decide a block under `gamma`, given `B` and `bar(Z_(k-1))`, and measure what is left."""
    c = now.compensated(gamma)  # (5)
    metric = b.H @ c
    if metric.parts.shape[-4] > 1:
        # Compensation scales each antenna's noise by 1 + |Gamma|^2.
        metric = (metric * (1 / (1 + gamma.norm2()))).materialize().sum_antennas()
    u = psk.decide(metric if psk.num_bits <= 2 else metric.materialize()).materialize()  # (6)
    error, delta = c - b @ u, now.z_bar - z_bar_before @ u  # (7)
    return Regression(error.materialize(), delta.materialize())


def rls_update(
    gamma: Quaternion,
    energy: Tensor,
    fit: Regression,
    forgetting: Tensor,
    power: Tensor,
    adapts: Tensor,
) -> tuple[Quaternion, Tensor]:
    """Return `Gamma` and `Phi` after (8), given `|Z|^2`. Where `adapts` is 0, `Gamma` stays."""
    energy = materialize(forgetting * energy + fit.delta.norm2())
    step = materialize(adapts / off_zero(energy + REGULARISATION * power))
    return (gamma - (fit.error @ fit.delta.H) * step).materialize(), energy


def release_false_lock(gamma: Quaternion) -> Quaternion:
    """Apply (10): set `gamma` to zero where both subcarriers of a pair put out the same data."""
    is_true = gamma.norm2() * gamma.mirrored().norm2() < RESTART_GAMMA_PRODUCT**2
    return (gamma * materialize(ops.cast(is_true, gamma.parts.dtype))).materialize()
