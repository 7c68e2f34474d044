import numpy as np
import pytest
from support import SEVERE, alamouti, measure_ber, mirrored, plain_encode, plain_receive

from iqi_sionna import Imbalance
from iqi_sionna.layers import DifferentialAlamoutiEncoder, WLCompensator
from iqi_sionna.layers.compensators.rls import REGULARISATION
from iqi_sionna.layers.core.psk import psk_points
from iqi_sionna.links import DifferentialLink, make_resource_grid


def plain_rls(z, image, points, forgetting):
    """The 2x2 RLS on one subcarrier, with a matrix correlation and a matrix inverse."""
    gamma, correlation, outputs = np.zeros((2, 2)), np.zeros((2, 2)), [z[0]]
    correlation = image[0] @ image[0].conj().T
    for k in range(1, len(z)):
        before, now = (z[i] + gamma @ image[i] for i in (k - 1, k))
        metric = (before.conj().T @ now)[0]
        u = alamouti(*points[np.argmax((metric[:, None] * points.conj()).real, 1)]) / np.sqrt(2)
        xi, delta = z[k] - z[k - 1] @ u, image[k] - image[k - 1] @ u
        correlation = forgetting * correlation + delta @ delta.conj().T
        inverse = np.linalg.inv(correlation + REGULARISATION * z[k] @ z[k].conj().T)
        gamma = gamma - (xi + gamma @ delta) @ delta.conj().T @ inverse
        outputs.append((z[k] + gamma @ image[k]) / np.sqrt(1 + np.linalg.det(gamma).real))
    return np.array(outputs)[:, 0].ravel()


def test_the_scalar_rls_equals_a_plain_2x2_rls():
    rng, grid, points = np.random.default_rng(0), make_resource_grid(60, 8), psk_points(3)
    sent = plain_encode(points[rng.integers(8, size=(1, 59 * 12))], grid)
    y, _ = plain_receive(rng, sent, Imbalance.preset("severe"), 0.01)
    layer = WLCompensator(grid, 3, forgetting=0.9, remove_rx_image=False, precision="double")
    output = layer(y).numpy()[0, 0, 0]
    z, image = (alamouti(x[0, 0, 0, 0::2], x[0, 0, 0, 1::2]) for x in (y, mirrored(y).conj()))
    for n in (1, 2, 3, 5, 6, 7):
        np.testing.assert_allclose(output[:, n], plain_rls(z[:, n], image[:, n], points, 0.9), 1e-8)


@pytest.mark.long
def test_the_papers_version_has_a_floor_above_3e_4():
    options = {"remove_rx_image": False}
    link = DifferentialLink("wl", num_blocks=20, receiver_options=options, **SEVERE)
    assert 3e-4 < measure_ber(link, 40, 2000) < 5e-4


@pytest.mark.statistical
def test_a_frame_of_100_000_blocks_keeps_its_power_and_stays_finite():
    rng, grid = np.random.default_rng(1), make_resource_grid(100_001, 4)
    encoder, compensator = DifferentialAlamoutiEncoder(grid), WLCompensator(grid, 3)
    symbols = psk_points(3)[rng.integers(8, size=(1, encoder.num_symbols))].astype(np.complex64)
    sent = encoder(symbols).numpy()
    np.testing.assert_allclose(np.sum(np.abs(sent[..., [1, 3]]) ** 2, axis=2), 1, atol=1e-5)
    assert not encoder(0 * symbols).numpy()[:, :, :, 2:].any()

    severe, perfect = Imbalance.preset("severe"), Imbalance()
    cases = [(severe, 1e-3), (severe, 0), (perfect, 0)]
    grids = [plain_receive(np.random.default_rng(2), sent, *case)[0] for case in cases]
    output = compensator(np.concatenate([*grids, 0 * grids[0]]).astype(np.complex64)).numpy()
    assert np.isfinite(output).all()
    assert not output[3].any()
    power = np.mean(np.abs(output[:3].reshape(3, -1, 4)) ** 2, axis=2)
    np.testing.assert_allclose(power[:, -4000:].mean(1), power[:, 10_000:14_000].mean(1), 0.02)


@pytest.mark.long
def test_frequency_selective_imbalance_is_compensated():
    mixer = Imbalance.from_db(1, 5).with_filters([1, 0.15], [1, -0.1], skew=0.1)
    settings = {"tx_iqi": mixer, "rx_iqi": mixer, "num_blocks": 30}
    assert measure_ber(DifferentialLink(**settings), 35, 100) > 3e-3
    assert measure_ber(DifferentialLink("wl", **settings), 35, 500) < 8e-6
