"""The quaternion algebra, the PSK labels and the differential code, against plain matrices."""

import numpy as np
import pytest
from backends import tensor
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.mapping import Constellation, Demapper, Mapper
from sionna.phy.ofdm import ResourceGrid
from support import alamouti, complex_normal, plain_encode, plain_receive

from iqi_sionna import Imbalance
from iqi_sionna.layers import DifferentialAlamoutiEncoder, DifferentialDetector, psk_constellation
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.psk import Psk, psk_points
from iqi_sionna.links import make_resource_grid

seeds, widths = st.integers(0, 2**32), st.integers(1, 4)


def matrix(q):
    return alamouti(*q.pairs().numpy())


@given(seeds)
def test_the_algebra_is_that_of_2x2_matrices(seed):
    pairs = complex_normal(np.random.default_rng(seed), 2, 2, 6)
    p, q = (Quaternion.from_pairs(tensor(each)) for each in pairs)
    np.testing.assert_allclose(matrix(p @ q), matrix(p) @ matrix(q), atol=1e-12)
    np.testing.assert_allclose(matrix(p.H), matrix(p).conj().swapaxes(1, 2))
    np.testing.assert_allclose(matrix(p.inverse()), np.linalg.inv(matrix(p)), atol=1e-9)
    np.testing.assert_allclose(matrix(p.bar()), matrix(p)[::-1].conj())
    np.testing.assert_allclose(np.ravel(p.norm2()), np.linalg.det(matrix(p)).real)


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_neighbouring_points_differ_in_one_bit(bits):
    points = psk_constellation(bits)().numpy()
    ring = np.argsort(np.angle(points))
    np.testing.assert_allclose(np.abs(points), 1, 1e-6)
    np.testing.assert_allclose(np.diff(np.angle(points[ring])), 2 * np.pi / 2**bits, 1e-5)
    assert {int(x).bit_count() for x in ring ^ np.roll(ring, 1)} == {1}


@given(seeds, widths)
def test_decisions_and_llrs_are_those_of_sionnas_demapper(seed, bits):
    y = complex_normal(np.random.default_rng(seed), 2, 5)
    psk, metric = Psk(bits), Quaternion.from_pairs(tensor(y))
    nearest = np.argmin(np.abs(y[..., None] - psk.points), axis=-1)
    np.testing.assert_allclose(psk.decide(metric).pairs() * 2**0.5, psk.points[nearest], 1e-12)
    labels = psk.hard_bits(metric).numpy() @ 2 ** np.arange(bits)[::-1]
    np.testing.assert_array_equal(labels, nearest)
    demapper = Demapper("app", constellation=psk_constellation(bits, "double"), precision="double")
    llrs = psk.llrs(psk.scores(metric * 8**0.5)).numpy().reshape(2, -1)
    np.testing.assert_allclose(llrs, demapper(y, tensor(1.0, "float64")), atol=1e-9)


@pytest.mark.parametrize(("bits", "size"), [(1, 15), (3, 16), (4, 16)])
def test_encoder_and_detector_match_matrix_products(bits, size):
    rng, grid = np.random.default_rng(bits), make_resource_grid(6, size, guard_carriers=1)
    encoder = DifferentialAlamoutiEncoder(grid)
    data = rng.integers(2, size=(3, encoder.num_symbols * bits)).astype(np.float32)
    symbols = Mapper(constellation=psk_constellation(bits))(data)
    sent = plain_encode(symbols.numpy(), grid)
    np.testing.assert_allclose(encoder(symbols), sent, atol=1e-6)

    detect = DifferentialDetector(grid, bits, hard_out=True)
    np.testing.assert_array_equal(detect(plain_receive(rng, sent, Imbalance(), 0, 2)[0]), data)
    y, _ = plain_receive(rng, sent, Imbalance(), 1.0, 2)
    active = y[:, 0][..., np.asarray(grid.effective_subcarrier_ind)]
    z = alamouti(active[:, :, 0::2], active[:, :, 1::2])
    metric = np.sum(z[:, :, :-1].conj().swapaxes(-1, -2) @ z[:, :, 1:], axis=1)[..., 0, :]
    labels = np.argmax((metric.swapaxes(-1, -2)[..., None] * psk_points(bits).conj()).real, -1)
    expected = (labels[..., None] >> np.arange(bits)[::-1]) & 1
    np.testing.assert_array_equal(detect(y), expected.reshape(3, -1))


def grid(symbols=4, guards=(1, 0)):
    return ResourceGrid(symbols, 16, 15e3, num_guard_carriers=guards, dc_null=True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DifferentialDetector(grid(guards=(9, 1))), "with a mirror|include the DC"),
        (lambda: DifferentialDetector(grid(symbols=1)), "must be at least 2"),
        (lambda: DifferentialDetector(grid(), constellation=Constellation("qam", 4)), "QAM"),
        (lambda: DifferentialDetector(grid(), 5), "BPSK to 16PSK"),
        (lambda: DifferentialDetector(grid())(np.ones((1, 1, 1, 4, 16), complex)), "needs the noi"),
        (
            lambda: DifferentialDetector(grid())(np.ones((1, 1, 1, 4, 16), complex), np.nan),
            "finite",
        ),
        (lambda: DifferentialAlamoutiEncoder(grid())(np.full((1, 28), 0.3 + 0.3j)), "QAM"),
        (lambda: make_resource_grid(10**9), "from 1 to 1048576"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
