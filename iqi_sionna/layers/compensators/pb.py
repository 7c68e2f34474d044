"""The parameter-based compensator.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
from keras import ops
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import whole
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import Tensor, constant, materialize, scan
from iqi_sionna.layers.compensators.estimates import EstimatingCompensator, Parameters, band_zeros
from iqi_sionna.layers.compensators.pb_estimators import ESTIMATORS, SubcarrierFit
from iqi_sionna.layers.compensators.rls import REGULARISATION, Received, regress, rls_update
from iqi_sionna.layers.core.alamouti import Quaternion, compensate, mirror, off_zero, sum_antennas
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.complex_parts import Complex
from iqi_sionna.layers.steps import rx_image
from iqi_sionna.spec.receivers import ESTIMATOR, FORGETTING, STARTUP_BLOCKS

# The factor in `overfit = OVERFIT_FACTOR (1 - forgetting)`. Higher gives more cautious LLRs, and
# lower surer ones. `tools/fit_constants.py` checks and re-derives it.
OVERFIT_FACTOR = 0.75


class Side(NamedTuple):
    """The RLS of some subcarriers: `Gamma`, `Phi`, and the block before, without its RX image."""

    gamma: Quaternion
    energy: Tensor
    previous: Quaternion


class PBState(NamedTuple):
    rls: Side
    parameters: Parameters
    # The state of one of `ESTIMATORS`.
    estimator: Any
    # The start-up's plain `rx_image.Sums`, joined.
    image_sums: Tensor


@serializable
class PBCompensator(EstimatingCompensator):
    """Cancels the image with `Z + Gamma bar(Z)`, tracking one `Gamma` for each mirror pair.

    This is the parameter-based receiver. For `startup_blocks` data blocks it runs the recursive
    least squares (RLS) of `WLCompensator`, (5) to (8), and estimates `gamma_r` and `gamma_t^2`,
    which then stay fixed. Once (3) has removed the RX image, a subcarrier's `Gamma = (g1, g2)`
    gives its mirror's::

        Gamma' = (|gamma_t|^2 g1, -gamma_t^2 conj(g2)) / |Gamma|^2       (12)

    Each later block updates the weaker subcarrier of a pair, maps the result to the stronger,
    updates that one and maps back. This follows a fading channel faster.

    The numbers are those of the manual's "How the receivers work". In the paper of Chen et al.,
    (12) is equations 83 and 84, the choice of the weaker subcarrier is 85, and the gradient
    estimator (21) to (23) is 80 to 82. The moment estimator, (14) to (20), and (13) are ours.

    `estimates` and `track` read the parameters. The imbalance must be flat over the band, and the
    same on both TX antennas.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; 2 by default.
        constellation: in its place, one from `psk_constellation`, or a name such as `8psk`.
        forgetting: `lambda`, applied once a block. Less follows faster fading.
        startup_blocks: the data blocks for the estimates; 650, or 0 if both parameters are given.
        estimator: `moments`, or `gradient` for the paper's.
        gamma_r: a known value, or one for each RX antenna, which is then not estimated.
        gamma_t: the same, with either sign, and one for both TX antennas.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.layers import DifferentialDetector
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> compensator = PBCompensator(grid, 2, startup_blocks=10)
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
        startup_blocks: int | None = None,
        estimator: str = ESTIMATOR.default,
        gamma_r: complex | Sequence[complex] | None = None,
        gamma_t: complex | None = None,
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
            gamma_r=gamma_r,
            return_state=return_state,
            stateful=stateful,
            precision=precision,
            **kwargs,
        )
        self.estimator = ESTIMATOR.check(estimator)
        self.gamma_t = self.given("gamma_t", gamma_t)
        if self.gamma_t and len(self.gamma_t) > 1:
            raise ValueError(f"gamma_t must be one number for both TX antennas, got {gamma_t!r}")
        self.is_calibrated = bool(self.gamma_r and self.gamma_t)
        if startup_blocks is None:
            startup_blocks = 0 if self.is_calibrated else STARTUP_BLOCKS.default
        self.startup_blocks = whole("startup_blocks", startup_blocks)
        if self.startup_blocks < 2 and not self.is_calibrated:
            raise ValueError(
                f"startup_blocks={startup_blocks} leaves no time to estimate the imbalance: "
                "raise it, or give both gamma_r and gamma_t"
            )
        self.remember(startup_blocks=self.startup_blocks, estimator=self.estimator)

    def check_frame(self, data_blocks: int) -> None:
        if 0 < data_blocks <= self.startup_blocks:
            warn(
                f"PBCompensator runs as WLCompensator for startup_blocks={self.startup_blocks}, "
                f"and so for all {data_blocks} data blocks of this frame: lower it, or add blocks"
            )

    def fresh_state(self, block: Quaternion) -> PBState:
        zeros, for_each_antenna = block.zeros(), Complex.filled([0j], band_zeros(block))
        for_all = Complex.filled([0j], band_zeros(block)[:, :1])
        return PBState(
            rls=Side(gamma=zeros, energy=zeros.norm2(), previous=zeros),
            parameters=self._with_given(Parameters(for_each_antenna, for_all)),
            estimator=ESTIMATORS[self.estimator].fresh(block),
            image_sums=rx_image.empty_sums(block),
        )

    def adapt(
        self, blocks: Quaternion, index: Tensor, state: PBState
    ) -> tuple[PBState, tuple[Quaternion, Parameters]]:
        # Index 0 adds nothing to the sums, so this freezes them after the start-up.
        learning = index * ops.cast(index <= self.startup_blocks, self.rdtype)
        image_sums = rx_image.running_sums(blocks, learning, state.image_sums)
        return scan(self._step, state, (blocks, index, image_sums))

    def _step(
        self, state: PBState, inputs: tuple[Quaternion, Tensor, Tensor]
    ) -> tuple[PBState, tuple[Quaternion, Parameters]]:
        z, k, image_sums = inputs
        estimator = ESTIMATORS[self.estimator]
        parameters, learnt = state.parameters, state.estimator
        if not self.is_calibrated:
            parameters = self._with_given(estimator.parameters(learnt, image_sums))  # (20)
        z = rx_image.remove_image(z, parameters.gamma_r)  # (3)
        rls, fits = self._update_pairs(state.rls, z, k, parameters.gamma_t_squared)
        if not self.is_calibrated:
            updated = estimator.update(learnt, fits, parameters.gamma_r, k)  # (14) to (19)
            learnt = _choose((k > 0) & (k < self.startup_blocks), updated, learnt)
        output = compensate(rls.gamma, *Received.of(z))  # (9)
        return PBState(rls, parameters, learnt, image_sums), (output, parameters)

    def _with_given(self, parameters: Parameters) -> Parameters:
        gamma_r, gamma_t_squared = parameters
        if self.gamma_r:
            gamma_r = Complex.filled(self.gamma_r, gamma_r.real)
        if self.gamma_t:
            gamma_t_squared = Complex.filled([self.gamma_t[0] ** 2], gamma_r.real[:, :1])
        return keras.tree.map_structure(materialize, Parameters(gamma_r, gamma_t_squared))

    def _update_pairs(
        self, rls: Side, z: Quaternion, k: Tensor, gamma_t_squared: Any
    ) -> tuple[Side, list[SubcarrierFit]]:
        """Return the RLS after block `k`, and the fits of the weaker and stronger subcarriers."""
        half, power = self.layout.half, materialize(z.norm2())
        total = sum_antennas(power)
        swap = materialize(total[..., :half] > mirror(total)[..., :half])
        weak, strong = _split(swap, rls)
        (weak_z, weak_power), (strong_z, strong_power) = _split(swap, (z, power))
        has_data, is_paired = ops.cast(k > 0, self.rdtype), k > self.startup_blocks
        forgetting = value_of(self, "forgetting")

        def update(side: Side, now: Received, power: Tensor, other: Side) -> tuple[Any, Any, Any]:
            """Apply (5) to (8), and return the new `Gamma` and `Phi` with the fit."""
            before = Received(side.previous, other.previous.conj())
            fit = regress(self.psk, side.gamma, now, before.compensated(side.gamma), before.z_bar)
            fit = fit._replace(error=fit.error * has_data)
            gamma, energy = rls_update(side.gamma, side.energy, fit, forgetting, power, 1.0)
            return gamma, energy, SubcarrierFit(side.gamma, side.energy, fit, power)

        now = Received(weak_z, strong_z.conj())
        weak_gamma, weak_energy, weak_fit = update(weak, now, weak_power, strong)

        # `Phi` measures the mirror's power. The stronger subcarrier's own would still remember the
        # time before a fade, and make its step far too small.
        ratio = weak_power / off_zero(strong_power + REGULARISATION * weak_power)
        mapped = mirror_gamma(weak_gamma, gamma_t_squared), weak_energy * ratio  # (12), (13)
        gamma, energy = _choose(is_paired, mapped, (strong.gamma, strong.energy))
        strong, now = Side(gamma, energy, strong.previous), Received(strong_z, weak_z.conj())
        strong_gamma, strong_energy, strong_fit = update(strong, now, strong_power, weak)

        mapped_back = mirror_gamma(strong_gamma, gamma_t_squared)  # (12)
        weak_gamma = _choose(is_paired, mapped_back, weak_gamma)
        gamma, energy = _join(swap, (weak_gamma, weak_energy), (strong_gamma, strong_energy))
        return Side(gamma, energy, previous=z), [weak_fit, strong_fit]


def mirror_gamma(gamma: Quaternion, gamma_t_squared: Complex) -> Quaternion:
    """Return `Gamma'` of (12) from `Gamma`, for a signal without RX image."""
    rho_squared = off_zero(gamma_t_squared.abs2())
    first = constant([[[1.0]], [[0.0]]], gamma.parts.dtype)
    second = 1 - first
    turned = gamma * (first * ops.sqrt(rho_squared)) - gamma_t_squared * gamma.conj() * second
    # The floor bounds the result at 50, where the subcarrier is all but lost anyway.
    return turned * materialize(1 / off_zero(gamma.norm2() + 1e-4 * rho_squared))


def _choose(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    return keras.tree.map_structure(
        lambda x, y: materialize(ops.where(condition, x, y)), chosen, otherwise
    )


def _split(swap: Tensor, band: Any) -> tuple[Any, Any]:
    """Return the lower and the upper subcarrier of each pair, exchanged where `swap` holds."""
    half = swap.shape[-1]
    lower = keras.tree.map_structure(lambda x: x[..., :half], band)
    upper = keras.tree.map_structure(lambda x: mirror(x[..., half:]), band)
    return _choose(swap, upper, lower), _choose(swap, lower, upper)


def _join(swap: Tensor, first: Any, second: Any) -> Any:
    """Undo `_split`."""
    return keras.tree.map_structure(
        lambda lower, upper: materialize(ops.concatenate([lower, mirror(upper)], axis=-1)),
        _choose(swap, second, first),
        _choose(swap, first, second),
    )
