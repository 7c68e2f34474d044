"""`wl` and `pair` in NumPy, from the numbered equations of their pages, against the layers.

A quaternion is an array `[2, subcarrier]`, for one frame and one RX antenna, with QPSK.
"""

import numpy as np
import pytest
from reference_link import bar, herm, mul, norm2
from support import plain_encode, plain_receive

from iqi_sionna import Imbalance
from iqi_sionna.layers import PairDetector, WLCompensator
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


def without_rx_image(blocks, memory):
    """Equations (2) to (4) of the receivers' page."""
    c_n = p_n = c = p = 0
    yield blocks[0]
    for k, z in enumerate(blocks[1:], 1):
        c_n, p_n = memory * c_n + (z * prime(z)).sum(0), memory * p_n + norm2(z)
        rest = p_n * prime(p_n) - abs(c_n) ** 2 + (1e-6 + 0.3**k) * (p_n + prime(p_n)) ** 2
        w = (1 + (p_n - prime(p_n)) ** 2 / (4 * rest)) ** 2
        c, p = c + np.sum(w * c_n), p + np.sum(w * p_n)
        gamma_r = -c / (p + np.sqrt(p**2 - abs(c) ** 2))
        yield (z + gamma_r * bar(z)) / (1 - abs(gamma_r) ** 2)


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


def motion(x):
    return x * np.array([[-0.25], [0.25]])


def pair(blocks):
    G = R = VG = VR = C = J = 0 * blocks[0]
    pG = pR = norm2(G)
    noise, q, s, phi, leak, omega, m = 0.03, 0.3, 0.07, 0, 0, 0, 0
    for k, Z in enumerate(blocks / np.sqrt(norm2(blocks[0]).mean())):
        g = 2 / (1 + np.sqrt(1 + 4 / q))
        G, R, pG, pR = G + VG, R + VR, pG + q * noise, pR + 5 * s * q * noise

        w = 1 / (noise + pG + pR)
        Y = w * mul(herm(G), Z) + prime(w) * mul(herm(bar(R)), bar(Z))
        a = w * norm2(G) + prime(w * norm2(R))
        K = w * mul(herm(G), R) + prime(w) * mul(herm(bar(R)), bar(G))
        mu, v = posterior(4 * (Y - mul(K, bar(Y) / (prime(a) + 1))))
        mirror = (prime(v) * bar(Y) + bar(mu)) / (prime(v * a) + 1)
        psi = 4 * (Y - w * mul(herm(G), motion(mul(VG, mu))) - mul(K, mirror))
        mu, v = posterior(psi)

        direct, image = norm2(G), norm2(R)
        starts = image * prime(image) >= 0.8 * direct * prime(direct)
        mu = mu * ~starts
        G, VG, J, R, VR = mul(G, mu), mul(VG, mu), mul(J, mu), mul(R, bar(mu)), mul(VR, bar(mu))
        C = mul(herm(mu), mul(C, bar(mu)))
        E, e = Z - G - R - motion(VG), pG + pR + 2 * C[0].real + noise
        rG, rR, x = v * direct, prime(v) * image, np.maximum(norm2(E) - 2 * e, 0)
        pG = np.where(starts, 10 * norm2(E), pG + (rG + x) / 2)
        pR = np.where(starts, s * (norm2(E) + 0.14), pR + rR + s * (1.2 * rG + 3 * x))
        f = pG + pR + 2 * C[0].real + noise
        AG, AR = first_entry(pG) + herm(C), first_entry(pR) + C
        dG, dR, b = mul(E, AG) / f, mul(E, AR) / f, ~starts * g * np.minimum(1.5 * e / f, 1)
        G, R, C = G + dG, 0.993 * (R + dR), C - mul(herm(AG), AR) / f
        pG, pR = np.maximum(pG - norm2(AG) / f, 0), np.maximum(pR - norm2(AR) / f, 0)
        VG, VR = 0.975 * VG + 0.55 * b * dG, 0.93 * VR + 0.275 * b * dR

        eta, size = 1 + 4 / (1 + k / 10), np.where(starts, 1, (norm2(E) + rG + rR) / e)
        yield psi, size
        noise *= np.exp(0.1 * eta * (np.minimum(size, 4).mean() - 1))
        q = q * np.exp(0.3 * eta * np.mean((J * E.conj()).real.sum(0) / np.sqrt(f)))
        q, J = np.clip(q, 0.02, 10), ~starts * E / np.sqrt(f)
        s = 0.9 * s + 0.1 * (0.001 + min(image.mean() / (direct.mean() + TINY), 0.2))

        g, T = 2 / (1 + np.sqrt(1 + 4 / q)), np.array([[1], [phi / (abs(phi) + TINY)]])
        B, d = mul(G, herm(bar(R))), norm2(G) - prime(norm2(G))
        D0 = T * B - herm(bar(B))
        D = D0 - first_entry(d * leak / (omega + TINY))
        u, t = 1 / (pR * prime(norm2(G)) + prime(pR) * norm2(G) + TINY), 1 / (1 + m**4)
        F = t * u * min(1.6 * g, 0.55) * mul(D, bar(G))
        R = R + pR * F
        VR = VR + 0.7 * t * (mul(T * mul(VG, herm(G)), R) / (norm2(G) + noise) - VR)
        G = G + mul(F, herm(C))
        phi = 0.95 * phi + np.mean(herm(bar(B))[1] * B[1].conj())
        leak, omega = 0.9 * leak + np.mean(u * d * D0[0]), 0.9 * omega + np.mean(u * d**2)
        m = np.mean(np.minimum(u * norm2(D), 4))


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


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_the_psk_points_and_labels_are_those_of_the_conventions(bits):
    points = np.exp(1j * np.pi * np.arange(1, 2 ** (bits + 1), 2) / 2**bits)
    from_real_axis = np.degrees(np.arctan(abs(points.imag / points.real)))
    rules = points.real < 0, points.imag < 0, from_real_axis > 45, abs(from_real_axis - 45) < 22.5
    labels = 2 ** np.arange(bits)[::-1] @ np.array(rules[:bits])
    np.testing.assert_allclose(psk_points(bits)[labels], points, atol=1e-12)
