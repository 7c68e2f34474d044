"""The blind receivers in NumPy, from the equations of their pages, against the layers.

A quaternion is an array `[2, subcarrier]`, for one frame and one RX antenna, with QPSK.
"""

import re

import numpy as np
import pytest
from support import ROOT, plain_encode, plain_receive

from iqi_sionna import Imbalance
from iqi_sionna.layers import (
    DifferentialDetector,
    PairDetector,
    PairSmoother,
    PBCompensator,
    WLCompensator,
)
from iqi_sionna.layers.core.psk import psk_points
from iqi_sionna.links import make_resource_grid
from tools.reference_link import bar, herm, mul, norm2

GRID = make_resource_grid(40, 16)
ACTIVE = np.asarray(GRID.effective_subcarrier_ind)
TINY = 1e-18


def blocks_of(grid):
    return np.asarray(grid)[0, 0, 0][:, ACTIVE].reshape(-1, 2, len(ACTIVE))


@pytest.fixture(scope="module")
def y():
    rng = np.random.default_rng(0)
    symbols = psk_points(2)[rng.integers(4, size=(1, 39 * 2 * len(ACTIVE)))]
    return plain_receive(rng, plain_encode(symbols, GRID), Imbalance.preset("severe"), 0.03)[0]


def prime(x):
    return x[..., ::-1]


def first_entry(x):
    return np.stack([x + 0j, 0 * x])


def gammas_r(blocks, memory):
    """Equations (2) and (4) of the receivers' page."""
    c_n = p_n = c = p = 0
    yield 0
    for k, z in enumerate(blocks[1:], 1):
        c_n, p_n = memory * c_n + (z * prime(z)).sum(0), memory * p_n + norm2(z)
        rest = p_n * prime(p_n) - abs(c_n) ** 2 + (1e-6 + 0.3**k) * (p_n + prime(p_n)) ** 2
        w = (1 + (p_n - prime(p_n)) ** 2 / (4 * rest)) ** 2
        c, p = c + np.sum(w * c_n), p + np.sum(w * p_n)
        yield -c / (p + np.sqrt(p**2 - abs(c) ** 2))


def cancelled(z, gamma_r):
    return (z + gamma_r * bar(z)) / (1 - abs(gamma_r) ** 2)


def without_rx_image(blocks, memory):
    return map(cancelled, blocks, gammas_r(blocks, memory))


def rls(gamma, energy, z, before):
    """Equations (5) to (8)."""
    c, b = z + mul(gamma, bar(z)), before + mul(gamma, bar(before))
    metric = mul(herm(b), c)
    u = (np.sign(metric.real) + 1j * np.sign(metric.imag)) / 2
    error, delta = c - mul(b, u), bar(z) - mul(bar(before), u)
    energy = 0.81 * energy + norm2(delta)
    return gamma - mul(error, herm(delta)) / (energy + 1e-6 * norm2(z)), energy, error, delta


def output(gamma, z):
    return (z + mul(gamma, bar(z))) / np.sqrt(1 + norm2(gamma))


def wl(blocks):
    gamma, energy = 0 * blocks[0], prime(norm2(blocks[0]))
    for k in range(1, len(blocks)):
        gamma, energy, *_ = rls(gamma, energy, blocks[k], blocks[k - 1])
        gamma = gamma * (k > 2) * (norm2(gamma) * prime(norm2(gamma)) < 0.7**2)
        yield output(gamma, blocks[k])


class Moments:
    """Equations (14) to (20)."""

    c = p = m1 = m2 = m3 = 0

    def estimates(self, c0, p0):
        c, p, m1, m2 = self.c + 0.2 * c0, max(self.p, 0) + 0.2 * p0, self.m1, self.m2
        most = max(self.m3, abs(m1) + abs(m2.real) + abs(m2.imag))
        square = m2 and m2 / abs(m2) * max(m1 + abs(m2), 0) / most
        return -c / (p + np.sqrt(p**2 - abs(c) ** 2)), square

    def add(self, k, gamma_r, gamma, energy, error, delta, z):
        def total(x):
            return k * x[len(x) // 2 :].sum()

        xi = error - mul(gamma, delta)
        (K1, K2), s = mul(xi, herm(delta)), energy / (energy + prime(energy))
        w, both = 4 * s * (1 - s) * (2 * s - 1), norm2(xi) + norm2(delta)
        noise = (own := norm2(error) / (1 + norm2(gamma))) / 4 + prime(own) / 4
        d, e = total(w * (K1 - prime(K1))), total(w * (both - prime(both)))
        self.c += 2 * (d - gamma_r * e + gamma_r**2 * d.conj())
        self.p += (1 + abs(gamma_r) ** 2) * e - 4 * (gamma_r * d.conj()).real
        self.m1 += total((K1 * prime(K1).conj()).real)
        self.m2 -= total(K2 * prime(K2))
        self.m3 += total((norm2(delta) - noise) * (prime(norm2(delta)) - noise))


class Gradients:
    """Equations (21) to (23)."""

    gamma_r, rho, zeta = 0j, 0, 1

    def estimates(self, *_):
        return self.gamma_r, self.rho * self.zeta

    def add(self, k, gamma_r, gamma, energy, error, delta, z):
        def inverse(x):
            return herm(x) / (norm2(x) + 1e-12)

        one = first_entry(np.ones(len(ACTIVE)))
        omega = mul(inverse(one + mul(gamma, one * np.conj(gamma_r))), gamma + one * gamma_r)
        omega = omega - one * gamma_r
        theta, r = inverse(bar(omega)), 1e-4 * prime(norm2(z)) / (norm2(z) + 1e-6 * prime(norm2(z)))
        self.gamma_r += np.sum(r * omega[0]) / (1 + r.sum())
        t1, t2 = 2 * np.sum(omega * theta.conj(), axis=1)
        target = t1.real + (t2 * np.conj(self.zeta)).real
        self.rho = np.clip((self.rho + 0.0005 * target) / (1 + 0.001 * norm2(theta).sum()), 0, 1)
        self.zeta = np.exp(1j * np.angle(self.zeta + 0.005 * self.rho * t2))


def mapped(gamma, square):
    """Equation (12), for the mirror of each subcarrier."""
    turned = np.stack([abs(square) * gamma[0], -square * gamma[1].conj()])
    return prime(turned / (norm2(gamma) + 1e-4 * abs(square) ** 2))


def pb(blocks, estimator, startup):
    """Each data block's output, `gamma_r` and `gamma_t^2`."""
    gamma, energy, before, c0, p0 = 0 * blocks[0], prime(norm2(blocks[0])), blocks[0], 0, 0
    for k, z in enumerate(blocks[1:], 1):
        if k <= startup:
            c0, p0 = c0 + np.sum(z * prime(z)), p0 + norm2(z).sum()
        gamma_r, square = estimator.estimates(c0, p0)
        z = cancelled(z, gamma_r)
        new, new_energy, error, delta = rls(gamma, energy, z, before)
        if k < startup:
            estimator.add(k, gamma_r, gamma, energy, error, delta, z)
        gamma, energy, power = new, new_energy, norm2(z)
        if k > startup:
            given = prime(energy * power) / (power + 1e-6 * prime(power))
            strong, strong_energy, *_ = rls(mapped(gamma, square), given, z, before)
            is_weak = power < prime(power)
            gamma = np.where(is_weak, mapped(strong, square), strong)
            energy = np.where(is_weak, energy, strong_energy)
        before = z
        yield output(gamma, z), gamma_r, square


POINTS = np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4)
ONES = np.stack([POINTS.real < 0, POINTS.imag < 0], -1)


def differential_llrs(antennas, no, overfit):
    """Equations (27) to (31), for the blocks of each antenna: `[entry, subcarrier, bit]`."""
    T1 = Tr = Ty = Ts = 0
    ell = 2 * len(antennas)
    for k in range(1, len(antennas[0])):
        y = sum(norm2(Z[k]) + norm2(Z[k - 1]) for Z in antennas) / (2 * no)
        psi = sum(mul(herm(Z[k - 1]), Z[k]) for Z in antennas) / no
        scores = (psi * POINTS.conj()[:, None, None]).real / np.sqrt(2)
        r, gap = y - scores.max(0).sum(0), scores.max(0) - scores
        mean = (Tr + 0.1 * r) / (T1 + 0.1)
        V = np.maximum(0.9 * mean / ell, 1)
        x, A = 1 - 1 / V, np.clip(1 - ell * V * (0.87 * T1 + 1) / (0.87 * Ty + y), 0.05, 1)
        nu, eta = 4.5 / (x**2 + 0.05), 0.325 * x * T1 / (Ts + 1 / ell)
        precision = (nu + ell) / (nu * V + r) * 2 * A / (1 + A)
        r_hat = r + np.average(gap, axis=0, weights=np.exp(-precision * gap)).sum(0)
        T1, Tr, Ty = 0.87 * T1 + 1, 0.87 * Tr + r_hat, 0.87 * Ty + y
        Ts = 0.87 * Ts + (np.minimum(r_hat / mean, 3) - 1) ** 2
        precision = precision * (1.2 * (2 / ell) ** 0.75) ** x
        penalty = (nu + ell) * np.log1p(precision * gap / (nu + ell))
        penalty += eta * (np.sqrt(np.maximum((r + gap) / mean, 1)) - 1) ** 2
        odds = np.moveaxis(np.exp(-penalty / (1 + 2 * overfit)), 0, -1)
        yield np.log((odds @ ONES) / (odds @ ~ONES))


def posterior(metric):
    mean = (np.tanh(metric.real / 2) + 1j * np.tanh(metric.imag / 2)) / 2
    return mean, 1 - norm2(mean)


def metric_of(Y, a, K, bias=lambda mu: 0):
    """Equations (5) and (6)."""
    mu, v = posterior(4 * (Y - mul(K, bar(Y) / (prime(a) + 1))))
    return 4 * (Y - bias(mu) - mul(K, (prime(v) * bar(Y) + bar(mu)) / (prime(v * a) + 1)))


class Filter:
    """The state and the five steps."""

    def __init__(self, block, noise, q):
        self.G = self.R = self.VG = self.VR = self.C = self.J = 0 * block
        self.pG = self.pR = norm2(self.G)
        self.noise, self.q, self.s = noise, q, 0.07
        self.phi = self.leak = self.omega = self.m = self.k = 0
        self.direction = 1

    @property
    def g(self):
        return 2 / (1 + np.sqrt(1 + 4 / self.q))

    def motion(self, x):
        return self.direction * x * np.array([[-0.25], [0.25]])

    def predict_and_decide(self, Z):
        G, R, drift = self.G + self.VG, self.R + self.VR, self.q * self.noise
        self.G, self.R, self.pG, self.pR = G, R, self.pG + drift, self.pR + 5 * self.s * drift

        w = 1 / (self.noise + self.pG + self.pR)
        Y = w * mul(herm(G), Z) + prime(w) * mul(herm(bar(R)), bar(Z))
        a = w * norm2(G) + prime(w * norm2(R))
        K = w * mul(herm(G), R) + prime(w) * mul(herm(bar(R)), bar(G))
        return metric_of(Y, a, K, lambda mu: w * mul(herm(G), self.motion(mul(self.VG, mu))))

    def correct_and_learn(self, Z, psi):
        (mu, v), pG, pR, noise, s = posterior(psi), self.pG, self.pR, self.noise, self.s
        direct, image = norm2(self.G), norm2(self.R)
        starts = image * prime(image) >= 0.8 * direct * prime(direct)
        mu = mu * ~starts
        G, VG, J = (mul(x, mu) for x in (self.G, self.VG, self.J))
        R, VR, C = mul(self.R, bar(mu)), mul(self.VR, bar(mu)), mul(herm(mu), mul(self.C, bar(mu)))
        E, e = Z - G - R - self.motion(VG), pG + pR + 2 * C[0].real + noise
        rG, rR, x = v * direct, prime(v) * image, np.maximum(norm2(E) - 2 * e, 0)
        pG = np.where(starts, 10 * norm2(E), pG + (rG + x) / 2)
        pR = np.where(starts, s * (norm2(E) + 0.14), pR + rR + s * (1.2 * rG + 3 * x))
        f = pG + pR + 2 * C[0].real + noise
        AG, AR = first_entry(pG) + herm(C), first_entry(pR) + C
        dG, dR, b = mul(E, AG) / f, mul(E, AR) / f, ~starts * self.g * np.minimum(1.5 * e / f, 1)
        self.G, self.R, self.C = G + dG, 0.993 * (R + dR), C - mul(herm(AG), AR) / f
        self.pG, self.pR = np.maximum(pG - norm2(AG) / f, 0), np.maximum(pR - norm2(AR) / f, 0)
        self.VG, self.VR = 0.975 * VG + 0.55 * b * dG, 0.93 * VR + 0.275 * b * dR

        eta, size = 1 + 4 / (1 + self.k / 10), np.where(starts, 1, (norm2(E) + rG + rR) / e)
        self.noise *= np.exp(0.1 * eta * (np.minimum(size, 4).mean() - 1))
        q = self.q * np.exp(0.3 * eta * np.mean((J * E.conj()).real.sum(0) / np.sqrt(f)))
        self.q, self.J, self.k = np.clip(q, 0.02, 10), ~starts * E / np.sqrt(f), self.k + 1
        self.s = 0.9 * s + 0.1 * (0.001 + min(image.mean() / (direct.mean() + TINY), 0.2))
        return size

    def constrain(self):
        G, pR, T = self.G, self.pR, np.array([[1], [self.phi / (abs(self.phi) + TINY)]])
        B, d = mul(G, herm(bar(self.R))), norm2(G) - prime(norm2(G))
        D0 = T * B - herm(bar(B))
        D = D0 - first_entry(d * self.leak / (self.omega + TINY))
        u, t = 1 / (pR * prime(norm2(G)) + prime(pR) * norm2(G) + TINY), 1 / (1 + self.m**4)
        F = t * u * min(1.6 * self.g, 0.55) * mul(D, bar(G))
        self.R = self.R + pR * F
        implied = mul(T * mul(self.VG, herm(G)), self.R) / (norm2(G) + self.noise)
        self.VR = self.VR + 0.7 * t * (implied - self.VR)
        self.G = G + mul(F, herm(self.C))
        self.phi = 0.95 * self.phi + np.mean(herm(bar(B))[1] * B[1].conj())
        self.leak = 0.9 * self.leak + np.mean(u * d * D0[0])
        self.omega = 0.9 * self.omega + np.mean(u * d**2)
        self.m = np.mean(np.minimum(u * norm2(D), 4))


def pair(blocks):
    state = Filter(blocks[0], 0.03, 0.3)
    for Z in blocks / np.sqrt(norm2(blocks[0]).mean()):
        psi = state.predict_and_decide(Z)
        yield psi, state.correct_and_learn(Z, psi)
        state.constrain()


def meeting(own, opposite):
    """Equations (25) to (27)."""
    (G, R, pG, pR, _), (other_G, other_R, other_pG, other_pR, c) = own, opposite
    PG, PR = pG + other_pG, pR + other_pR
    wG, wR, wC = np.array([PR, PG, -c]) / (PG * PR - np.minimum(c**2, 0.9 * PG * PR))
    X, overlap = mul(herm(R), wR * other_R + wC * other_G), wC * mul(herm(G), R)
    Y = mul(herm(G), wG * other_G + wC * other_R) + bar(X)
    return metric_of(Y, wG * norm2(G) + prime(wR * norm2(R)), overlap + herm(bar(overlap)))


def pair_smoother(blocks):
    """The metric and `z` of each data block. `gap` is the later of two neighbouring blocks."""
    blocks, n = blocks / np.sqrt(np.mean([norm2(Z) for Z in blocks])), len(blocks) - 1
    state, messages, found = Filter(blocks[0], 0.015, 0.12), {}, {}
    for number, order in enumerate([range(n, -1, -1), range(1, n + 1), range(n - 1, -1, -1)], 1):
        if number == 2:
            D = state.R
            for X in (state.G, bar(state.G)):
                D = D - (np.mean(D * X.conj(), 1) / np.mean(abs(X) ** 2, 1))[:, None] * X
            t = min(2 * state.pR.mean() / norm2(D).mean(), 1)
            state.R, state.G = state.R - t * D, state.G + t * D
        state.VG, state.VR, state.J = -0.5 * state.VG, -0.5 * state.VR, 0 * state.J
        state.direction = order.step
        for k in order:
            state.constrain()
            gap, paths = k + (number != 2), (state.G + 0.7 * state.VG, state.R + 0.7 * state.VR)
            messages[number, gap] = *paths, state.pG, state.pR, state.C[0].real
            psi, g = state.predict_and_decide(blocks[k]), state.g
            if number > 1:
                psi = 0.6 * (psi + meeting(messages[number, gap], messages[number - 1, gap]))
            found[number, gap] = psi, state.correct_and_learn(blocks[k], psi), g
    for k in range(1, n + 1):
        (psi2, z2, _), (psi3, z3, g) = found[2, k], found[3, k]
        yield (0.26 + 0.52 * g) * (0.33 * psi2 + 0.67 * herm(psi3)), (z2 + z3) / 2


def test_wl_is_what_its_page_says(y):
    expected = [*wl([*without_rx_image(blocks_of(y), 0.95)])]
    found = blocks_of(WLCompensator(GRID, precision="double")(y))[1:]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "estimator"), [("moments", Moments), ("gradient", Gradients)])
def test_pb_is_what_its_page_says(y, name, estimator):
    outputs, gamma_r, square = zip(*pb(blocks_of(y), estimator(), startup=25), strict=True)
    layer = PBCompensator(GRID, startup_blocks=25, estimator=name, precision="double")
    found, state = layer(y, return_state=True)
    np.testing.assert_allclose(blocks_of(found)[1:], outputs, atol=1e-6)
    np.testing.assert_allclose(layer.estimates(state).gamma_r[0], gamma_r[-1], rtol=1e-6)
    np.testing.assert_allclose(layer.estimates(state).gamma_t_squared, square[-1], rtol=1e-6)


def test_the_soft_decisions_are_what_their_page_says(y):
    other = y[..., ::-1, :] * 0.7
    expected = [*differential_llrs([blocks_of(y), blocks_of(other)], 0.1, 0.19)]
    layer = DifferentialDetector(GRID, overfit=0.19, precision="double")
    found = layer(np.concatenate([y, other], axis=2), 0.1)
    np.testing.assert_allclose(found[0], np.ravel(expected), rtol=1e-3, atol=1e-4)


def test_the_equations_that_the_layers_cite_are_on_their_pages():
    pages = {
        x.read_text().partition("\n")[0][2:]: x for x in (ROOT / "docs" / "theory").glob("*.md")
    }
    citing = set()
    for source in (ROOT / "iqi_sionna" / "layers").rglob("*.py"):
        text = source.read_text()
        if title := re.search(r'Numbers in brackets are equations of the manual\'s "(.*)"', text):
            cited = set(re.findall(r'(?<=[ "])\((\d+)\)', text))
            assert cited <= set(re.findall(r"\\tag\{(\d+)\}", pages[title[1]].read_text())), source
            citing |= {source.stem} if cited else set()
    assert citing >= {"iq_imbalance", "encoder", "detector", "wl", "pb", "pb_estimators", "rls"}


def pair_llrs(psi, size, block, no):
    """Equation (23), `[entry, subcarrier, bit]`."""
    scores = (psi[..., None] * POINTS.conj()).real / np.sqrt(2)
    width = 0.68 + 0.2 * size[:, None] + 4.7 * min(2 * no / norm2(block).mean(), 1) ** 2
    odds = (1 + (scores.max(-1, keepdims=True) - scores) / (7.5 * width)) ** -7.5
    return np.log((odds @ ONES) / (odds @ ~ONES))


@pytest.mark.slow
def test_pair_is_what_its_page_says(y):
    blocks = np.array([*without_rx_image(blocks_of(y), 0.9)])
    expected = [pair_llrs(*each, z, 0.2) for each, z in zip(pair(blocks), blocks, strict=True)]
    found = PairDetector(GRID, precision="double")(y, 0.2)
    np.testing.assert_allclose(found[0], np.ravel(expected[1:]), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_pair_smoother_is_what_its_page_says(y):
    # Without its reference block, the second frame takes the other branch of (31).
    frames, layer = (y[..., :-8, :], y[..., 8:, :]), PairSmoother(GRID, precision="double")
    for frame in frames:
        *_, gamma_r = gammas_r(blocks_of(frame), 0.9)
        blocks = np.array([cancelled(z, gamma_r) for z in blocks_of(frame)])
        both = zip(pair_smoother(blocks), blocks[1:], strict=True)
        expected = [pair_llrs(*each, z, 0.2) for each, z in both]
        np.testing.assert_allclose(layer(frame, 0.2)[0], np.ravel(expected), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_the_psk_points_and_labels_are_those_of_the_conventions(bits):
    points = np.exp(1j * np.pi * np.arange(1, 2 ** (bits + 1), 2) / 2**bits)
    from_real_axis = np.degrees(np.arctan(abs(points.imag / points.real)))
    rules = points.real < 0, points.imag < 0, from_real_axis > 45, abs(from_real_axis - 45) < 22.5
    labels = 2 ** np.arange(bits)[::-1] @ np.array(rules[:bits])
    np.testing.assert_allclose(psk_points(bits)[labels], points, atol=1e-12)
