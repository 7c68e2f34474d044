"""`make_channel` on Sionna 2, against exact theory."""

import numpy as np
import pytest
import torch
from scipy.special import j0
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel

from iqi_sionna import DelayProfile
from iqi_sionna.channels import frequency_response, make_channel
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES

DOPPLER_HZ = 120 / 3.6 * 2.5e9 / 299_792_458


@pytest.fixture(autouse=True)
def seeded():
    config.seed = 1


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in CHANNEL_NAMES),
        ("tdl-d", {"antenna_correlation": 0.9}),
        ("tdl-a", {"antenna_correlation": 0.9}),
        ("eva", {"k_factor_db": 6}),
    ],
)
def test_each_pair_of_antennas_has_a_mean_gain_of_one(name, options):
    model = make_channel(name, num_rx_ant=2, **options)
    model(3, 2, 1e3)
    a, tau = model(2000, 1, 1e3)
    assert (a.shape[:5], a.dtype, tau.dtype) == ((2000, 1, 2, 1, 2), torch.complex64, torch.float32)
    gains = (a.abs() ** 2).sum(5).mean(0)
    assert np.abs(10 * np.log10(gains.numpy())).max() < 0.35


@pytest.mark.parametrize("name", ["itu-va", "tdl-a"])
def test_the_fading_has_the_jakes_correlation(name):
    a, _ = make_channel(name, 120)(2000, 12, 4e3)
    correlation = (a * a[..., :1].conj()).real.sum(5).mean((0, 1, 2, 3, 4))
    np.testing.assert_allclose(
        correlation, j0(2 * np.pi * DOPPLER_HZ * np.arange(12) / 4e3), atol=0.03
    )


def test_a_cdl_moves_at_the_given_speed():
    """Over all directions, a ray's mean squared shift is a third to a half of the largest."""
    a, _ = make_channel("cdl-c", 120)(2000, 2, 1e5)
    shift2 = ((a[..., 1] - a[..., 0]).abs() ** 2).sum(5).mean() * (1e5 / (2 * np.pi)) ** 2
    assert 0.2 < shift2 / DOPPLER_HZ**2 < 0.55


def test_a_line_of_sight_keeps_its_phase_for_hours():
    """In single precision, the time alone would be off by a tenth of a cycle."""
    profile = DelayProfile([0, 0], [0, -30], line_of_sight=0)
    direct = make_channel(profile, 120)(1, 3, 2**-13)[0][0, 0, 0, 0, 0, 0].numpy()
    expected = np.exp(2j * np.pi * DOPPLER_HZ * 0.5**0.5 * 2**13)
    np.testing.assert_allclose(direct[1:] / direct[:-1], expected, atol=1e-3)


@pytest.mark.parametrize("name", ["epa", "cdl-a"])
@pytest.mark.parametrize(("precision", "tolerance"), [("single", 1e-4), ("double", 1e-12)])
def test_the_frequency_response_is_sionnas(name, precision, tolerance):
    a, tau = make_channel(name, 50, precision=precision)(4, 3, 1e3)
    frequencies = torch.linspace(-1e6, 1e6, 5, dtype=tau.dtype)
    ours, sionnas = (f(frequencies, a, tau) for f in (frequency_response, cir_to_ofdm_channel))
    torch.testing.assert_close(ours, sionnas, atol=tolerance, rtol=0)
