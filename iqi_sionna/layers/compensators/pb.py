"""The parameter-based compensator."""

from typing import Any, NamedTuple

import keras
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.backend import Tensor, constant, materialize, scan
from iqi_sionna._support.checks import whole
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna._support.warnings import warn
from iqi_sionna.layers.compensators.estimates import (
    EstimatingCompensator,
    Parameters,
    Scalar,
    band_zeros,
)
from iqi_sionna.layers.compensators.pb_estimators import ESTIMATORS, SubcarrierFit
from iqi_sionna.layers.compensators.rls import REGULARISATION, Observation, regress, rls_update
from iqi_sionna.layers.core import rx_image
from iqi_sionna.layers.core.alamouti import Quaternion, compensate, mirror, off_zero, sum_antennas
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.model.receivers import ESTIMATOR, STARTUP_BLOCKS

# `overfit` over the RLS's step, `1 - forgetting`. Higher gives more cautious LLRs, and lower surer
# ones. `experiments/fit_constants.py` checks and re-derives it.
OVERFIT_FACTOR = 0.75


class Side(NamedTuple):
    """The RLS of some subcarriers, with their latest block."""

    gamma: Quaternion
    energy: Tensor
    block: Quaternion


class PBState(NamedTuple):
    rls: Side
    parameters: Parameters
    estimator: Any
    image_sums: Tensor


@serializable
class PBCompensator(EstimatingCompensator):
    """Cancels the image with `Z + Gamma bar(Z)`, tracking one `Gamma` for each mirror pair.

    This is the parameter-based receiver. For `startup_blocks` data blocks it runs the recursive
    least squares (RLS) of `WLCompensator`, and estimates `gamma_r` and `gamma_t^2`, which then stay
    fixed. A subcarrier's `Gamma = (g1, g2)` then gives its mirror's::

        Gamma' = (|gamma_t|^2 g1, -gamma_t^2 conj(g2)) / |Gamma|^2

    Each block updates the weaker subcarrier of a pair, maps the result to the stronger, updates
    that one and maps back. This follows a fading channel faster.

    `estimator` is `moments`, or `gradient` for the paper's. `gamma_r` (one, or one for each RX
    antenna) and `gamma_t` (of either sign) can be given instead; with both, `startup_blocks`
    defaults to 0 rather than 650. `estimates` and `track` read the parameters. The imbalance must
    be flat over the band, and the same on both TX antennas.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; or give its `constellation`.
        forgetting: of the RLS, applied once a block; 0.81. Less follows faster fading.
        startup_blocks, estimator, gamma_r, gamma_t: as above.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.layers import DifferentialDetector
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> compensator = PBCompensator(grid, 2, startup_blocks=10)
    >>> DifferentialDetector(grid, 2, overfit=compensator.overfit)(compensator(y), no).shape
    (None, 4960)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        startup_blocks: int | None = None,
        estimator: str = ESTIMATOR.default,
        gamma_t: complex | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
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

    def call(
        self,
        inputs: Tensor,
        no: Tensor | None = None,
        initial_state: Tensor | None = None,
        return_state: bool = False,
    ) -> Any:
        outputs = super().call(inputs, no, initial_state, return_state)
        is_stream = self.stateful or self.return_state or return_state or initial_state is not None
        if not is_stream and 0 < (blocks := inputs.shape[3] // 2 - 1) <= self.startup_blocks:
            warn(
                f"PBCompensator runs as WLCompensator for startup_blocks={self.startup_blocks}, "
                f"and so for all {blocks} data blocks of this frame: lower it, or add blocks"
            )
        return outputs

    def overfit_factor(self) -> float:
        return OVERFIT_FACTOR

    def fresh_state(self, block: Quaternion) -> PBState:
        zeros = band_zeros(block)
        parameters = Parameters(Scalar(zeros, zeros), Scalar(zeros[:, :1], zeros[:, :1]))
        return PBState(
            Side(block, block.norm2(), block),
            self._with_given(parameters),
            ESTIMATORS[self.estimator].fresh(block),
            rx_image.empty_sums(block),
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
        block, index, image_sums = inputs
        estimator = ESTIMATORS[self.estimator]
        parameters, learnt = state.parameters, state.estimator
        if not self.is_calibrated:
            parameters = self._with_given(estimator.parameters(learnt, image_sums))
        block = rx_image.remove_image(block, *parameters.gamma_r)
        rls, fits = self._update_pairs(state.rls, block, index, parameters.gamma_t_squared)
        if not self.is_calibrated:
            updated = estimator.update(learnt, fits, parameters.gamma_r, index)
            learnt = _choose((index > 0) & (index < self.startup_blocks), updated, learnt)
        output = compensate(rls.gamma, block, block.bar().materialize())
        return PBState(rls, parameters, learnt, image_sums), (output, parameters)

    def _with_given(self, parameters: Parameters) -> Parameters:
        gamma_r, square = parameters
        if self.gamma_r:
            gamma_r = Scalar.filled(self.gamma_r, gamma_r.real)
        if self.gamma_t:
            square = Scalar.filled([self.gamma_t[0] ** 2], gamma_r.real[:, :1])
        return keras.tree.map_structure(materialize, Parameters(gamma_r, square))

    def _update_pairs(
        self, rls: Side, block: Quaternion, index: Tensor, square: Any
    ) -> tuple[Side, list[SubcarrierFit]]:
        half = self.layout.half
        power = materialize(block.norm2())
        total = sum_antennas(power)
        swap = materialize(total[..., :half] > mirror(total)[..., :half])
        weak, strong = _split(swap, rls)
        (weak_block, weak_power), (strong_block, strong_power) = _split(swap, (block, power))
        has_data, paired = ops.cast(index > 0, self.rdtype), index > self.startup_blocks

        def update(
            side: Side, now: Quaternion, power: Tensor, other: Side, other_now: Quaternion
        ) -> tuple[Side, SubcarrierFit]:
            seen = Observation(now, other_now.conj(), side.block, other.block.conj())
            fit = regress(self.psk, side.gamma, seen)
            fit = fit._replace(error=fit.error * has_data)
            forgetting = value_of(self, "forgetting")
            floor = REGULARISATION * power
            gamma, energy = rls_update(side.gamma, side.energy, fit, forgetting, floor, 1.0)
            return Side(gamma, energy, now), SubcarrierFit(side.gamma, side.energy, fit, power)

        new_weak, weak_fit = update(weak, weak_block, weak_power, strong, strong_block)
        # R is mapped too. It measures the mirror's power, and the stronger subcarrier's own R
        # would still remember the time before a fade, making its step far too small.
        ratio = weak_power / off_zero(strong_power + REGULARISATION * weak_power)
        mapped = mirror_gamma(new_weak.gamma, square), new_weak.energy * ratio
        gamma, energy = _choose(paired, mapped, (strong.gamma, strong.energy))
        start = Side(gamma, energy, strong.block)
        new_strong, strong_fit = update(start, strong_block, strong_power, weak, weak_block)
        back = _choose(paired, mirror_gamma(new_strong.gamma, square), new_weak.gamma)
        gamma, energy = _join(swap, (back, new_weak.energy), new_strong[:2])
        return Side(gamma, energy, block), [weak_fit, strong_fit]


def mirror_gamma(gamma: Quaternion, square: Scalar) -> Quaternion:
    """`Gamma(-n)` from `Gamma(n)` and `gamma_t^2`, for a signal without RX image."""
    rho2 = off_zero(square.real * square.real + square.imag * square.imag)
    first = constant([[[1.0]], [[0.0]]], gamma.parts.dtype)
    rotated = gamma * (first * ops.sqrt(rho2)) - gamma.conj().times_complex(*square) * (1 - first)
    # The floor bounds the result at 50, where the subcarrier is all but lost anyway.
    return rotated * materialize(1 / off_zero(gamma.norm2() + 1e-4 * rho2))


def _choose(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    return keras.tree.map_structure(
        lambda x, y: materialize(ops.where(condition, x, y)), chosen, otherwise
    )


def _split(swap: Tensor, band: Any) -> tuple[Any, Any]:
    """The lower and the upper subcarrier of each pair, exchanged where `swap` holds."""
    half = swap.shape[-1]
    lower = keras.tree.map_structure(lambda x: x[..., :half], band)
    upper = keras.tree.map_structure(lambda x: mirror(x[..., half:]), band)
    return _choose(swap, upper, lower), _choose(swap, lower, upper)


def _join(swap: Tensor, first: Any, second: Any) -> Any:
    """The inverse of `_split`."""
    return keras.tree.map_structure(
        lambda lower, upper: materialize(ops.concatenate([lower, mirror(upper)], axis=-1)),
        _choose(swap, second, first),
        _choose(swap, first, second),
    )
