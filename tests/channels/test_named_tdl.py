"""`tdl-a` to `tdl-e` against Sionna's own `TDL`. It runs on both backends."""

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import exp_corr_mat
from sionna.phy.channel.tr38901 import TDL

from iqi_sionna.backend.tensors import to_numpy
from iqi_sionna.channels import TappedDelayLine, make_channel

SPREAD, CARRIER, SPEED_KMH, RATE = 1e-7, 3e9, 90, 2000.0
FREQUENCIES = np.array([0, 3e5, 1e6, 4e6])


def responses(model, frames):
    """`[frame, antenna pair, step, frequency]`."""
    config.seed = 1
    a, tau = map(to_numpy, model(frames, 6, RATE))
    turns = np.exp(-2j * np.pi * np.outer(tau[0, 0, 0], FREQUENCIES))
    return np.einsum("bapk,pf->bakf", a.reshape(frames, -1, *a.shape[-2:]), turns)


def both(letter, correlation=0.0, frames=3000):
    own = {"carrier_frequency": CARRIER, "delay_spread": SPREAD, "num_rx_ant": 2}
    ours = make_channel(f"tdl-{letter}", SPEED_KMH, antenna_correlation=correlation, **own)
    matrices = dict.fromkeys(("rx_corr_mat", "tx_corr_mat"), exp_corr_mat(correlation, 2))
    theirs = TDL(letter.upper(), min_speed=SPEED_KMH / 3.6, num_tx_ant=2, **own, **matrices)
    assert isinstance(ours, TappedDelayLine)
    return responses(ours, frames), responses(theirs, frames)


def correlations(h):
    """With the first antenna pair, step and frequency."""
    return np.mean(h * h[:, :1, :1, :1].conj(), axis=0)


@pytest.mark.parametrize(
    "letter", ["c", "d", *(pytest.param(x, marks=pytest.mark.slow) for x in "abe")]
)
def test_the_power_its_spread_and_all_correlations_are_sionnas(letter):
    ours, theirs = both(letter)
    assert np.mean(np.abs(ours) ** 2) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(correlations(ours), correlations(theirs), atol=0.08)
    levels = [np.quantile(np.abs(h) ** 2, [0.02, 0.1, 0.5, 0.9]) for h in (ours, theirs)]
    np.testing.assert_allclose(*10 * np.log10(levels), atol=0.3)


def test_the_antennas_are_correlated_as_in_sionna():
    ours, theirs = map(correlations, both("a", correlation=0.7))
    np.testing.assert_allclose(ours[:, 0, 0], [1, 0.7, 0.7, 0.49], atol=0.05)
    np.testing.assert_allclose(ours, theirs, atol=0.08)


@pytest.mark.parametrize("letter", "abcde")
def test_the_paths_are_sionnas(letter):
    profile = make_channel(f"tdl-{letter}", delay_spread=SPREAD).profile
    theirs = TDL(letter.upper(), SPREAD, CARRIER)
    delays, powers = np.array(profile.delays), profile.powers
    if theirs.los:
        assert powers[0] / powers[1] == pytest.approx(abs(to_numpy(theirs.k_factor)), rel=1e-5)
        delays, powers = delays[1:], np.r_[powers[0] + powers[1], powers[2:]]
    assert (profile.line_of_sight == 0) == theirs.los
    np.testing.assert_allclose(delays, to_numpy(theirs.delays), rtol=1e-6)
    np.testing.assert_allclose(powers, np.abs(to_numpy(theirs.mean_powers)), rtol=1e-5)
