"""Blind estimators of `gamma_r` and `gamma_t^2`, fed by the widely-linear RLS.

Both rest on the mirror constraint between the subcarriers of a pair once the RX image is gone:
`Gamma(-n) = (|gamma_t|^2 x1, gamma_t^2 x2)`, where `(x1, x2) = conj(Gamma(n))^-1`.
"""

from typing import Any, NamedTuple, Protocol

from keras import ops

from iqi_sionna._support.backend import Tensor, materialize
from iqi_sionna.layers.compensators.estimates import Parameters, Scalar, band_zeros
from iqi_sionna.layers.compensators.rls import Regression
from iqi_sionna.layers.core import rx_image
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero, sum_antennas

# `experiments/fit_constants.py` checks and re-derives these two constants of `MomentEstimator`.
# The weight of the improperness sums. They carry the first blocks, and channels on which the two
# subcarriers of a pair are equally strong, where the first equation says nothing. Higher is safer
# there; lower lets TX imbalance bias `gamma_r` less.
IMPROPERNESS_WEIGHT = 0.2
# The share of the RLS residual taken off |Delta|^2 as noise. Higher is right at high SNR, and lower
# at low SNR, where wrong decisions shrink the left-hand side as well.
NOISE_SHARE = 0.5
# Bounds each part of the gradient estimate of `gamma_r`, so that its modulus stays below 1. Higher
# admits a worse mixer; lower amplifies less when the estimate runs away.
MAX_GAMMA_R_PART = 0.6


class SubcarrierFit(NamedTuple):
    """One subcarrier of each pair in one block: the RLS before it, its fit and its power."""

    gamma: Quaternion
    energy: Tensor
    fit: Regression
    power: Tensor


class Estimator(Protocol):
    def fresh(self, block: Quaternion) -> Any:
        """The state before a stream."""

    def parameters(self, state: Any, image_sums: Tensor) -> Parameters:
        """The estimates, given also the running sums of `rx_image`."""

    def update(self, state: Any, pair: list[SubcarrierFit], gamma_r: Scalar, index: Tensor) -> Any:
        """The state after block `index`, from which the RX image was removed with `gamma_r`."""


class Moments(NamedTuple):
    rx: Tensor
    tx: Tensor


class MomentEstimator:
    """Solves for both parameters from running sums of each block's own correlation.

    `C = Xi Delta^H` is `-Gamma |Delta|^2` for that block alone, so it has no tracking lag, and the
    constraint holds for it without an inverse:

        C1(n) = C1(-n)
        Re C1(n) C1(-n)* + |C2(n) C2(-n)| = |gamma_t|^2 |Delta(n)|^2 |Delta(-n)|^2
        arg -C2(n) C2(-n) = arg gamma_t^2

    Block k has the weight k, so that the errors of the cold start fade.
    """

    def fresh(self, block: Quaternion) -> Moments:
        return Moments(rx_image.empty_sums(block), ops.repeat(band_zeros(block)[:, :1], 4, axis=-1))

    def parameters(self, state: Moments, image_sums: Tensor) -> Parameters:
        rx = ops.concatenate([state.rx[..., :2], ops.maximum(state.rx[..., 2:], 0.0)], axis=-1)
        gamma_r = Scalar(*rx_image.gamma_r(materialize(rx + IMPROPERNESS_WEIGHT * image_sums)))
        first, real, imag, energy = ops.split(state.tx, 4, axis=-1)
        # Keeps |gamma_t| at most 1 whatever the input.
        scale = 1 / off_zero(ops.maximum(energy, ops.abs(first) + ops.abs(real) + ops.abs(imag)))
        real, imag = real * scale, imag * scale
        second = ops.sqrt(off_zero(real * real + imag * imag))
        gain = ops.maximum(first * scale + second, 0.0) / second
        return Parameters(gamma_r, Scalar(real * gain, imag * gain))

    def update(
        self, state: Moments, pair: list[SubcarrierFit], gamma_r: Scalar, index: Tensor
    ) -> Moments:
        xi = [(side.fit.error - side.gamma @ side.fit.regressor).materialize() for side in pair]
        this, other = (
            (x @ side.fit.regressor.H).materialize().components()
            for x, side in zip(xi, pair, strict=True)
        )
        energy = [materialize(side.fit.regressor.norm2()) for side in pair]
        noise = sum(side.fit.error.norm2() / (1 + side.gamma.norm2()) for side in pair)
        noise = materialize(noise * (NOISE_SHARE / 2))
        # Pairs of unequal strength tell most about gamma_r, but the most unequal decide badly. The
        # weight comes from earlier blocks, since this block's noise in it would bias the estimate.
        share = pair[0].energy / off_zero(pair[0].energy + pair[1].energy)
        weight = materialize(4 * share * (1 - share) * (2 * share - 1))
        terms = [
            weight * (this[0] - other[0]),
            weight * (this[1] - other[1]),
            weight * (xi[0].norm2() + energy[0] - xi[1].norm2() - energy[1]),
            this[0] * other[0] + this[1] * other[1],
            this[3] * other[3] - this[2] * other[2],
            -this[2] * other[3] - this[3] * other[2],
            (energy[0] - noise) * (energy[1] - noise),
        ]
        real, imag, power, *tx = (index * band_sum(materialize(term)) for term in terms)
        return Moments(
            state.rx + _before_removal(real, imag, power, gamma_r),
            state.tx + sum_antennas(ops.concatenate(tx, axis=-1)),
        )


def _before_removal(real: Tensor, imag: Tensor, power: Tensor, gamma_r: Scalar) -> Tensor:
    """The sums as the raw signal would give them, so that those of all blocks can be added.

    With `d = real + j imag`, the true parameter `g` then solves `d + power g + conj(d) g^2 = 0`:
    the equation that `rx_image.gamma_r` solves, for `c = 2 d`.
    """
    x, y = gamma_r
    square_real, square_imag = x * x - y * y, 2 * x * y
    sums = [
        2 * (real - x * power + square_real * real + square_imag * imag),
        2 * (imag - y * power + square_imag * real - square_real * imag),
        (1 + x * x + y * y) * power - 4 * (x * real + y * imag),
    ]
    return ops.concatenate(sums, axis=-1)


class Iterates(NamedTuple):
    gamma_r: Scalar
    modulus: Tensor
    phase: Scalar


class GradientEstimator:
    """The paper's three gradient recursions, with its step sizes.

    The paper takes one step for each subcarrier in turn. Here a block's steps are taken together,
    and damped so that they cannot overshoot.
    """

    RX_STEP, MODULUS_STEP, PHASE_STEP = 1e-4, 5e-4, 5e-3

    def fresh(self, block: Quaternion) -> Iterates:
        zeros = band_zeros(block)
        return Iterates(Scalar(zeros, zeros), zeros[:, :1], Scalar.filled([1 + 0j], zeros[:, :1]))

    def parameters(self, state: Iterates, image_sums: Tensor) -> Parameters:
        return Parameters(state.gamma_r, Scalar(*(state.modulus * part for part in state.phase)))

    def update(
        self, state: Iterates, pair: list[SubcarrierFit], gamma_r: Scalar, index: Tensor
    ) -> Iterates:
        gamma = Quaternion(ops.concatenate([side.gamma.parts for side in pair], axis=-1))
        power = ops.concatenate([side.power for side in pair], axis=-1)
        # The paper's Gamma acts on the raw signal, and it subtracts gamma_r from that.
        rx = gamma.identity().times_complex(*gamma_r).materialize()
        divisor = (gamma.identity() + gamma @ rx.H).materialize().inverse().materialize()
        omega = (divisor @ (gamma + rx) - rx).materialize()
        x = Quaternion(_other_side(omega.parts)).conj().materialize()
        x = (x.H * (1 / (x.norm2() + 1e-12))).materialize()
        omega1_real, omega1_imag, omega2_real, omega2_imag = omega.components()
        x1_real, x1_imag, x2_real, x2_imag = x.components()

        mirror_power = _other_side(power)
        rate = materialize(self.RX_STEP * mirror_power / off_zero(power + 1e-6 * mirror_power))
        damping = 1 / (1 + band_sum(rate))
        moved = (
            ops.clip(part + damping * band_sum(rate * error), -MAX_GAMMA_R_PART, MAX_GAMMA_R_PART)
            for part, error in zip(gamma_r, (omega1_real, omega1_imag), strict=True)
        )

        def pooled(term: Tensor) -> Tensor:
            return 2 * sum_antennas(band_sum(materialize(term)))

        first = pooled(omega1_real * x1_real + omega1_imag * x1_imag)
        real = pooled(omega2_real * x2_real + omega2_imag * x2_imag)
        imag = pooled(omega2_imag * x2_real - omega2_real * x2_imag)
        target = first + real * state.phase.real + imag * state.phase.imag
        modulus = (state.modulus + self.MODULUS_STEP * target) / (
            1 + self.MODULUS_STEP * pooled(x.norm2())
        )
        modulus = ops.clip(modulus, 0.0, 1.0)
        real = state.phase.real + self.PHASE_STEP * modulus * real
        imag = state.phase.imag + self.PHASE_STEP * modulus * imag
        unit = ops.rsqrt(off_zero(real * real + imag * imag))
        return Iterates(Scalar(*moved), modulus, Scalar(real * unit, imag * unit))


def _other_side(x: Tensor) -> Tensor:
    return ops.concatenate(ops.split(x, 2, axis=-1)[::-1], axis=-1)


ESTIMATORS: dict[str, Estimator] = {"moments": MomentEstimator(), "gradient": GradientEstimator()}
