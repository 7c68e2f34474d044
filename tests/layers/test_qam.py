import keras
import numpy as np
import pytest
from backends import tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erfc
from scipy.stats import gamma
from sionna.phy.mapping import Constellation, Demapper, Mapper
from support import SEVERE, complex_normal

from iqi_sionna import theory
from iqi_sionna.layers import AlamoutiCombiner, AlamoutiEncoder, CoherentDetector
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.qam import Qam
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, run

SHORT = {"blocks": 4, "warmup_blocks": 0}


def awgn_ber(snr, bits):
    """Cho and Yoon's closed form for Gray square QAM."""
    side, total = 2 ** (bits // 2), 0
    for k in range(1, bits // 2 + 1):
        for i in range(side - side // 2**k):
            share = i * 2 ** (k - 1) / side
            weight = (-1) ** int(share) * (2 ** (k - 1) - int(share + 0.5))
            total += weight * erfc((2 * i + 1) * np.sqrt(1.5 * snr / (side**2 - 1))) / side
    return total / (bits // 2)


@pytest.mark.parametrize(("bits", "antennas"), [(4, 1), (6, 2), (8, 1)])
@pytest.mark.parametrize("snr_db", [0, 25])
def test_the_exact_ber_is_the_closed_form_averaged_over_the_fading(bits, antennas, snr_db):
    def weighted(x):
        return awgn_ber(x * 10 ** (snr_db / 10) / 2, bits) * gamma.pdf(x, 2 * antennas)

    exact = theory.exact_ber(snr_db, bits, coherent=True, num_rx_ant=antennas, qam=True)
    assert exact == pytest.approx(quad(weighted, 0, 60, points=[0.1, 1], epsabs=0)[0], rel=1e-6)


@given(st.sampled_from([4, 6, 8]), st.floats(1e-6, 1e6), st.integers(0, 2**32))
def test_decisions_are_the_nearest_of_sionnas_points(bits, gain, seed):
    x, qam = 1.3 * complex_normal(np.random.default_rng(seed), 2, 9), Qam(bits)
    points = Constellation("qam", bits, precision="double")().numpy()
    labels = np.abs(x[..., None] - points).argmin(-1)
    metric = Quaternion.from_pairs(tensor(gain * x / 2**0.5))
    gains = tensor([[[gain]]], "float64")
    np.testing.assert_allclose(qam.decide(metric, gains).pairs() * 2**0.5, points[labels])
    np.testing.assert_array_equal(
        qam.hard_bits(metric, gains), labels[..., None] >> np.arange(bits)[::-1] & 1
    )


@pytest.mark.parametrize(("bits", "no"), [(4, 0.1), pytest.param(8, 0.005, marks=pytest.mark.long)])
def test_llrs_hold_as_much_as_those_of_sionnas_exact_demapper(bits, no):
    rng, grid = np.random.default_rng(0), make_resource_grid(40, 32)
    encoder = AlamoutiEncoder(grid)
    sent = rng.integers(2, size=(8, encoder.num_symbols * bits))
    h = complex_normal(rng, 8, 1, 1, 1, 2, 1, 32).astype("complex64")
    y = np.sum(h[:, :, :, 0] * encoder(Mapper("qam", bits)(sent)).numpy()[:, :, None], axis=3)
    y = (y + no**0.5 * complex_normal(rng, *y.shape)).astype("complex64")
    ours = CoherentDetector(grid, constellation=Constellation("qam", bits))(y, h, no)
    exact = Demapper("app", "qam", bits)(*AlamoutiCombiner(grid)(y, h, no))
    loss, least = (np.logaddexp(0, (1 - 2 * sent) * x.numpy()).mean() for x in (ours, exact))
    assert least > 0.1 and loss == pytest.approx(least, rel=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("modulation", "bits", "snr_db"),
    [
        ("16qam", 4, 15),
        pytest.param("64qam", 6, 21, marks=pytest.mark.long),
        pytest.param("256qam", 8, 27, marks=pytest.mark.long),
    ],
)
def test_the_coherent_receivers_have_the_closed_forms(modulation, bits, snr_db):
    clean = {"pilot_boost_db": 30, "pilot_spacing": 4}
    curves = [
        {"receiver": "coherent", "channel": "awgn"},
        {"receiver": "coherent"},
        {"receiver": "coherent-ls", **clean},
        {"receiver": "coherent-wl", **clean},
    ]
    link = {**SHORT, "modulation": modulation, "snr_db": snr_db}
    awgn, *faded = run(Experiment(link=link, curve=curves, stop={"frames": 3000})).points
    assert awgn.ber.value == pytest.approx(awgn_ber(10 ** (snr_db / 10), bits), rel=0.04)
    for point in faded:
        exact = theory.exact_ber(snr_db, bits, coherent=True, qam=True)
        assert point.ber.value == pytest.approx(exact, rel=0.04), point.label


@pytest.mark.long
@pytest.mark.parametrize("radio", [{}, {"sync": "blind", "cfo_hz": 2e4, "linewidth_hz": 30}])
def test_coded_16qam_beats_16psk_under_severe_imbalance(radio):
    link = {**SEVERE, **radio, "blocks": 24, "warmup_blocks": 48, "coderate": 0.6, "snr_db": 15}
    study = Experiment(
        link={**link, "receiver": "coherent-wl"},
        curve=[{"modulation": name} for name in ("16psk", "16qam")],
        stop={"frames": 200},
    )
    psk, qam = run(study).points
    assert qam.bler.high < psk.bler.low


def test_a_link_with_qam_is_saved_as_such(tmp_path):
    link = CoherentLink("coherent-ls", constellation=Constellation("qam", 4), num_blocks=3)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert loaded.receiver_layers[0].get_config()["constellation"] == "16qam"
    assert "constellation" not in CoherentLink(num_bits_per_symbol=4, num_blocks=3).get_config()


def test_differential_receivers_refuse_qam_but_share_a_run_with_it():
    with pytest.raises(ValueError, match="constant modulus"):
        DifferentialLink(constellation="16qam")
    with pytest.raises(ValueError, match=r"'pair' cannot take 16qam.*constant modulus"):
        Experiment(link={"receiver": "pair", "modulation": "16qam", "snr_db": 0})
    sweep = {"snr_db": [0], "modulation": ["16psk", "16QAM"]}
    with pytest.raises(ValueError, match="constant modulus"):
        Experiment(sweep=sweep)
    study = Experiment(sweep=sweep, curve=[{"receiver": "pair"}, {"receiver": "coherent"}])
    plan = study.plan()
    assert [x.label for x in plan] == ["pair, 16psk", "coherent, 16psk", "coherent, 16qam"]
    assert "only the coherent receivers run QAM" in study.warnings(plan)[0]
