"""Blind estimators of `gamma_r` and `gamma_t^2`, fed by the widely linear RLS.

Both rest on (12), which ties a subcarrier's `Gamma` to its mirror's once the RX image is gone.
Numbers in brackets are equations of the manual's "How the receivers work".
"""

from typing import Any, NamedTuple, Protocol

from keras import ops

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.compensators.estimates import Parameters, band_zeros
from iqi_sionna.layers.compensators.rls import Regression
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero, sum_antennas
from iqi_sionna.layers.core.complex_parts import Complex, entries
from iqi_sionna.layers.steps import rx_image

# `tools/fit_constants.py` checks and re-derives these two constants of `MomentEstimator`.
# The weight of the plain sums in (20). They carry the first blocks, and channels on which the two
# subcarriers of a pair are equally strong, where (17) says nothing. Higher is safer there;
# lower lets TX imbalance bias `gamma_r` less.
IMPROPERNESS_WEIGHT = 0.2
# The share of the RLS's error that (16) takes for the noise in `|Delta|^2`. Higher is right at high
# SNR, and lower at low SNR, where wrong decisions shrink `K` as well.
NOISE_SHARE = 0.5
# The largest real or imaginary part of `gamma_r` in (22), which keeps its modulus below 1. Higher
# admits a worse mixer; lower amplifies less when the estimate runs away.
MAX_GAMMA_R_PART = 0.6


class SubcarrierFit(NamedTuple):
    """One subcarrier of each pair in one block: `Gamma` and `Phi` before it, its fit, `|Z|^2`."""

    gamma: Quaternion
    energy: Tensor
    fit: Regression
    power: Tensor


class Estimator(Protocol):
    def fresh(self, block: Quaternion) -> Any:
        """The state before a stream."""

    def parameters(self, state: Any, image_sums: Tensor) -> Parameters:
        """The estimates, given also the plain sums of `rx_image`."""

    def update(self, state: Any, pair: list[SubcarrierFit], gamma_r: Complex, k: Tensor) -> Any:
        """The state after block `k`, from which the RX image was removed with `gamma_r`."""


class TxMoments(NamedTuple):
    """`m_1`, `m_2` and `m_3` of (19)."""

    m1: Tensor
    m2: Complex
    m3: Tensor

    @classmethod
    def of(cls, joined: Tensor) -> "TxMoments":
        """The inverse of `joined`."""
        m1, m2_real, m2_imag, m3 = ops.split(joined, 4, axis=-1)
        return cls(m1, Complex(m2_real, m2_imag), m3)

    def joined(self) -> Tensor:
        return ops.concatenate([self.m1, *self.m2, self.m3], axis=-1)


class Moments(NamedTuple):
    """`c` and `p` of (18) as `rx_image.Sums`, and `TxMoments`. States store each of them joined."""

    rx: Tensor
    tx: Tensor


class MomentEstimator:
    """Solves (15) for both parameters, on running sums of each block's own `K = Xi Delta^H`.

    `K` is `-Gamma |Delta|^2` for that block alone, so it has no tracking lag. Block `k` has the
    weight `k`, so that the errors of the cold start fade.
    """

    def fresh(self, block: Quaternion) -> Moments:
        zero = band_zeros(block)[:, :1]
        tx = TxMoments(m1=zero, m2=Complex(zero, zero), m3=zero)
        return Moments(rx=rx_image.empty_sums(block), tx=tx.joined())

    def parameters(self, state: Moments, image_sums: Tensor) -> Parameters:
        """(20)."""
        c, p = rx_image.Sums.of(state.rx)
        sums = rx_image.Sums(c, ops.maximum(p, 0.0)).joined() + IMPROPERNESS_WEIGHT * image_sums
        m1, m2, m3 = TxMoments.of(state.tx)
        # The second term keeps |gamma_t| at most 1, whatever the input.
        scale = 1 / off_zero(ops.maximum(m3, ops.abs(m1) + ops.abs(m2.real) + ops.abs(m2.imag)))
        m1, m2 = m1 * scale, m2 * scale
        modulus = ops.sqrt(off_zero(m2.abs2()))
        gamma_t_squared = m2 * (ops.maximum(m1 + modulus, 0.0) / modulus)
        return Parameters(rx_image.gamma_r(materialize(sums)), gamma_t_squared)

    def update(
        self, state: Moments, pair: list[SubcarrierFit], gamma_r: Complex, k: Tensor
    ) -> Moments:
        this, mirror = pair
        xi2, delta2, k1, k2 = _block_moments(this)  # (14)
        xi2_mirror, delta2_mirror, k1_mirror, k2_mirror = _block_moments(mirror)

        # (16). Pairs of unequal strength tell most about gamma_r, but the most unequal decide
        # badly. The weight comes from earlier blocks, since this block's noise would bias it.
        share = this.energy / off_zero(this.energy + mirror.energy)
        weight = materialize(4 * share * (1 - share) * (2 * share - 1))
        noise = sum(side.fit.error.norm2() / (1 + side.gamma.norm2()) for side in pair)
        noise = materialize(noise * (NOISE_SHARE / 2))

        def summed(term: Tensor) -> Tensor:
            return k * band_sum(materialize(term))

        # (17)
        d_c = ((k1 - k1_mirror) * weight).band_sum() * k
        d_p = summed(weight * (xi2 + delta2 - xi2_mirror - delta2_mirror))
        # (18). These are the sums as the raw signal would give them, so all blocks' can be added.
        rx = rx_image.Sums(
            c=(d_c - gamma_r * d_p + gamma_r * gamma_r * d_c.conj()) * 2,
            p=(1 + gamma_r.abs2()) * d_p - 4 * (gamma_r * d_c.conj()).real,
        )
        # (19)
        tx = TxMoments(
            m1=summed((k1 * k1_mirror.conj()).real),
            m2=(-k2 * k2_mirror).band_sum() * k,
            m3=summed((delta2 - noise) * (delta2_mirror - noise)),
        )
        return Moments(state.rx + rx.joined(), state.tx + sum_antennas(tx.joined()))


def _block_moments(side: SubcarrierFit) -> tuple[Tensor, Tensor, Complex, Complex]:
    """(14): `|Xi|^2`, `|Delta|^2`, and the two entries of `K`."""
    error, delta = side.fit
    xi = (error - side.gamma @ delta).materialize()
    return xi.norm2(), materialize(delta.norm2()), *entries((xi @ delta.H).materialize())


class Iterates(NamedTuple):
    """`gamma_r`, and `gamma_t^2` as its modulus `rho_t` times a `phasor` of modulus 1."""

    gamma_r: Complex
    modulus: Tensor
    phasor: Complex


class GradientEstimator:
    """The paper's three gradient recursions, with its step sizes.

    The paper takes one step for each subcarrier in turn. Here a block's steps are taken together,
    and damped so that they cannot overshoot.
    """

    RX_STEP, MODULUS_STEP, PHASE_STEP = 1e-4, 5e-4, 5e-3

    def fresh(self, block: Quaternion) -> Iterates:
        zeros = band_zeros(block)
        one = Complex.filled([1 + 0j], zeros[:, :1])
        return Iterates(gamma_r=Complex(zeros, zeros), modulus=zeros[:, :1], phasor=one)

    def parameters(self, state: Iterates, image_sums: Tensor) -> Parameters:
        return Parameters(state.gamma_r, state.phasor * state.modulus)

    def update(
        self, state: Iterates, pair: list[SubcarrierFit], gamma_r: Complex, k: Tensor
    ) -> Iterates:
        gamma = Quaternion(ops.concatenate([side.gamma.parts for side in pair], axis=-1))
        power = ops.concatenate([side.power for side in pair], axis=-1)

        # (21). The paper's Gamma acts on the raw signal, and it subtracts gamma_r from that.
        rx = (gamma_r * gamma.identity()).materialize()
        divisor = (gamma.identity() + gamma @ rx.H).materialize().inverse().materialize()
        omega = (divisor @ (gamma + rx) - rx).materialize()
        omega_bar = Quaternion(_other_side(omega.parts)).conj().materialize()
        theta = (omega_bar.H * (1 / (omega_bar.norm2() + 1e-12))).materialize()
        (omega1, omega2), (theta1, theta2) = entries(omega), entries(theta)

        # (22)
        mirror_power = _other_side(power)
        rate = materialize(self.RX_STEP * mirror_power / off_zero(power + 1e-6 * mirror_power))
        step = Complex(*map(band_sum, omega1 * rate)) * (1 / (1 + band_sum(rate)))
        moved = (ops.clip(part, -MAX_GAMMA_R_PART, MAX_GAMMA_R_PART) for part in gamma_r + step)

        def pooled(term: Tensor) -> Tensor:
            return 2 * sum_antennas(band_sum(materialize(term)))

        # (23)
        t1 = pooled((omega1 * theta1.conj()).real)
        t2 = Complex(*map(pooled, omega2 * theta2.conj()))
        t3 = pooled(theta.norm2())
        target = t1 + (t2 * state.phasor.conj()).real
        modulus = (state.modulus + self.MODULUS_STEP * target) / (1 + self.MODULUS_STEP * t3)
        modulus = ops.clip(modulus, 0.0, 1.0)
        phasor = state.phasor + t2 * (self.PHASE_STEP * modulus)
        return Iterates(Complex(*moved), modulus, phasor * ops.rsqrt(off_zero(phasor.abs2())))


def _other_side(x: Tensor) -> Tensor:
    return ops.concatenate(ops.split(x, 2, axis=-1)[::-1], axis=-1)


ESTIMATORS: dict[str, Estimator] = {"moments": MomentEstimator(), "gradient": GradientEstimator()}
