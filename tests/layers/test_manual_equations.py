"""`wl`, `pair` and `pair-smoother` in NumPy, from the equations of their pages, against the layers.

A quaternion is an array `[2, subcarrier]`, for one frame and one RX antenna, with QPSK.
"""

import numpy as np
import pytest
from reference_link import bar, herm, mul, norm2
from support import plain_encode, plain_receive

from iqi_sionna import Imbalance
from iqi_sionna.layers import PairDetector, PairSmoother, WLCompensator
from iqi_sionna.layers.core.psk import psk_points
from iqi_sionna.links import make_resource_grid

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


def wl(blocks):
    gamma, energy = 0 * blocks[0], prime(norm2(blocks[0]))
    for k in range(1, len(blocks)):
        z, before = blocks[k], blocks[k - 1]
        c, b = z + mul(gamma, bar(z)), before + mul(gamma, bar(before))
        metric = mul(herm(b), c)
        u = (np.sign(metric.real) + 1j * np.sign(metric.imag)) / 2
        error, delta = c - mul(b, u), bar(z) - mul(bar(before), u)
        energy = 0.81 * energy + norm2(delta)
        gamma = gamma - (k > 2) * mul(error, herm(delta)) / (energy + 1e-6 * norm2(z))
        gamma = gamma * (norm2(gamma) * prime(norm2(gamma)) < 0.7**2)
        yield (z + mul(gamma, bar(z))) / np.sqrt(1 + norm2(gamma))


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


def pair_llrs(psi, size, block, no):
    """Equation (23), `[entry, subcarrier, bit]`."""
    points = np.exp(1j * np.pi * np.array([1, 3, 5, 7]) / 4)
    scores = (psi[..., None] * points.conj()).real / np.sqrt(2)
    width = 0.68 + 0.2 * size[:, None] + 4.7 * min(2 * no / norm2(block).mean(), 1) ** 2
    odds = (1 + (scores.max(-1, keepdims=True) - scores) / (7.5 * width)) ** -7.5
    ones = np.stack([points.real < 0, points.imag < 0], -1)
    return np.log((odds @ ones) / (odds @ ~ones))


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
