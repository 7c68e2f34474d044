import numpy as np
import pytest
from backends import tf
from scipy import stats
from scipy.special import erfc, j0
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, cir_to_time_channel, subcarrier_frequencies

from iqi_sionna import DelayProfile, ModelWarning
from iqi_sionna.channels import TappedDelayLine, frequency_response, make_channel
from iqi_sionna.channels.response import as_parts, as_sionna, time_taps
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import Experiment, run

DOPPLER = 200 / 3.6 * 2.5e9 / 299_792_458


@pytest.mark.parametrize(
    ("name", "rms_ns"),
    [
        ("itu-pa", 46),
        ("itu-pb", 633),
        ("itu-va", 370),
        ("itu-vb", 4001),
        ("epa", 43),
        ("eva", 357),
        ("etu", 991),
    ],
)
def test_profiles_have_their_known_rms_delay_spread(name, rms_ns):
    profile = DelayProfile.named(name)
    spread = np.sqrt(np.cov(profile.delays, aweights=profile.powers, ddof=0))
    assert spread * 1e9 == pytest.approx(rms_ns, abs=1)


def test_paths_are_independent_and_rayleigh_with_the_profiles_powers():
    config.seed = 1
    a, tau = TappedDelayLine("itu-va", 200, num_rx_ant=2)(20_000, 1, 1e4)
    gains = a.numpy().reshape(20_000, 4, 6)
    powers = 10 ** (np.array([0, -1, -9, -10, -15, -20]) / 10)
    np.testing.assert_allclose(np.mean(np.abs(gains) ** 2, (0, 1)), powers / powers.sum(), 0.015)
    np.testing.assert_allclose(tau[0, 0, 0], np.array([0, 310, 710, 1090, 1730, 2510]) / 1e9, 1e-6)
    assert np.abs(np.corrcoef(gains.reshape(-1, 24).T) - np.eye(24)).max() < 0.03
    faded = np.mean(np.abs(gains) ** 2 < 0.05 * powers / powers.sum())
    assert faded == pytest.approx(1 - np.exp(-0.05), rel=0.03)


@pytest.mark.parametrize("name", ["itu-va", "tdl-a", "cdl-a"])
def test_the_links_interpolated_channel_moves_as_the_model_does(name):
    config.seed = 2
    model, rate = make_channel(name, 200), 62_500.0
    sampler = ChannelSampler(model, 200, rate, 1, "auto", "single")
    a, _ = sampler.draw(600)
    assert a.shape[-1] < 40
    h = (
        as_sionna(sampler.expand(as_parts(np.sum(a, axis=5)[..., None])).at(np.arange(200))[:, 0])
        .numpy()
        .reshape(-1, 200)
    )
    measured = [np.mean(h[:, lag:] * h[:, : 200 - lag].conj()).real for lag in range(0, 150, 10)]
    lags = np.arange(0, 150, 10) / rate
    assert measured[0] == pytest.approx(1, abs=0.06)
    # The curvature at the origin sets a differential link's floor.
    step = np.mean(np.abs(np.diff(h)) ** 2) / measured[0]
    if name == "cdl-a":
        direct = np.sum(model(600, 2, rate)[0], axis=5)
        assert step == pytest.approx(np.mean(np.abs(np.diff(direct)) ** 2), rel=0.2)
        return
    np.testing.assert_allclose(
        np.divide(measured, measured[0]), j0(2 * np.pi * DOPPLER * lags), 0, 0.04
    )
    assert step == pytest.approx(2 * (1 - j0(2 * np.pi * DOPPLER / rate)), rel=0.05)


def test_interpolation_errs_by_less_than_90_db():
    model, rate = make_channel("itu-va", 200), 62_500.0
    sampler = ChannelSampler(model, 200, rate, 1, "auto", "single")
    config.seed = 2
    fine = as_sionna(
        sampler.expand(as_parts(np.sum(sampler.draw(50)[0], axis=5)[..., None])).at(np.arange(200))[
            :, 0
        ]
    )[..., 0]
    config.seed = 2
    # The frame starts two coarse steps, of eight symbols each, into the model's own time.
    exact = np.sum(model(50, 216, rate)[0], axis=5)[..., 16:]
    assert np.mean(np.abs(fine - exact) ** 2) < 1e-9
    # A GPU would otherwise round the matrix products on the way to -69 dB.
    assert not tf or not tf.config.experimental.tensor_float_32_execution_enabled()


def test_a_line_of_sight_keeps_its_modulus_and_turns_at_its_doppler_shift():
    config.seed = 1
    profile = DelayProfile([1e-7, 0, 0], [-6, 0, -6], line_of_sight=1)
    a = make_channel(profile, 200, num_rx_ant=2)(4000, 2, 1e4)[0].numpy().reshape(4000, 4, 3, 2)
    direct = a[:, :, 1]
    np.testing.assert_allclose(np.abs(direct) ** 2, profile.powers[1], rtol=1e-5)
    turn = np.angle(direct[..., 1] / direct[..., 0])
    np.testing.assert_allclose(turn, 2 * np.pi * DOPPLER * 0.5**0.5 / 1e4, rtol=1e-3)
    assert abs(direct.mean()) < 0.04
    np.testing.assert_allclose(np.mean(np.abs(a) ** 2, axis=(0, 1, 3)), profile.powers, rtol=0.03)


@pytest.mark.slow
def test_a_rician_profile_has_the_ber_of_its_noncentral_gain_and_no_rayleigh_overlay():
    channel = {"delays_ns": [0, 0], "powers_db": [0, -6], "line_of_sight": 0}
    link = {"receiver": "coherent", "channel": channel, "blocks": 2, "warmup_blocks": 0}
    experiment = Experiment(link=link, sweep={"snr_db": 9}, stop={"frames": 8000}, theory="exact")
    (point,) = run(experiment).points
    direct, scattered = DelayProfile([0, 0], [0, -6]).powers
    gain = stats.ncx2(4, 4 * direct / scattered, scale=scattered / 2)
    exact = gain.expect(lambda g: erfc(np.sqrt(g * 10**0.9 / 4)) / 2)
    assert point.ber.value == pytest.approx(exact, rel=0.06)
    assert "Rayleigh" in point.theory["exact"]
    assert point.settings["channel"]["line_of_sight"] == 0


def test_impulse_to_frequency_and_to_taps_equal_sionnas():
    config.seed = 3
    a, tau = make_channel("tdl-c", 100, num_rx_ant=2)(3, 5, 1e4)
    frequencies = subcarrier_frequencies(64, 78_125)
    expected = cir_to_ofdm_channel(frequencies, a, tau)
    np.testing.assert_allclose(frequency_response(frequencies, a, tau), expected, atol=2e-5)
    expected = cir_to_time_channel(5e6, a, tau, -6, 20)
    np.testing.assert_allclose(time_taps(5e6, a, tau, -6, 20), expected, atol=2e-5)


def test_a_delay_spread_beyond_the_prefix_warns_in_the_frequency_domain():
    with pytest.warns(ModelWarning, match="exceeds the cyclic prefix of 3.2 us"):
        DifferentialLink(channel_model="itu-vb", domain="frequency")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: make_channel("itu-vc"), "unknown channel.*Known: rayleigh, awgn, itu-pa"),
        (lambda: make_channel("itu-va", np.nan), "speed_kmh must be a finite number"),
        (lambda: make_channel("itu-va", antenna_correlation=0.5), "needs a TDL channel"),
        (lambda: DelayProfile([0, 310], [0, -1]), "in seconds"),
        (lambda: DelayProfile([0, 1e-6], [0]), "2 delays but 1 powers"),
        (lambda: DifferentialLink(channel_model=TappedDelayLine("epa", num_tx_ant=1)), "two ant"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
