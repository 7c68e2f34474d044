"""The channels and grids of standards."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.nr import CarrierConfig
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna import DelayProfile, ModelWarning
from iqi_sionna.channels import make_channel
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.numerology import NUMEROLOGIES


@pytest.mark.parametrize("name", ["A30", "B100", "C300"])
def test_conformance_channels_have_sionnas_tables_and_their_delay_spread(name):
    profile, spread = DelayProfile.named(f"tdl-{name}"), float(name[1:]) * 1e-9
    sionna = TDL(name, spread, 3.5e9)
    np.testing.assert_allclose(profile.delays, sionna.delays, atol=1e-12)
    np.testing.assert_allclose(profile.powers, sionna.mean_powers, 1e-5)
    assert np.cov(profile.delays, aweights=profile.powers, ddof=0) ** 0.5 == pytest.approx(
        spread, rel=0.01, abs=0
    )


@pytest.mark.parametrize("name", ["rayleigh", "eva", DelayProfile([0, 1e-6], [0, 0], 1)])
def test_the_k_factor_is_the_steady_power_over_all_the_scattered(name):
    config.seed = 1
    h = np.sum(make_channel(name, k_factor_db=6)(20_000, 1, 1e3)[0], axis=5).reshape(-1, 2)
    # The line of sight is all that two antennas share.
    power, steady = np.mean(np.abs(h) ** 2), np.mean(h[:, 0] * h[:, 1].conj()).real
    assert (power, steady / (power - steady)) == pytest.approx((1, 10**0.6), rel=0.04)


def test_awgn_has_a_gain_of_one_and_nothing_to_move():
    with pytest.warns(ModelWarning, match="speed_kmh has no effect"):
        a, tau = make_channel("awgn", 50, num_rx_ant=3)(2, 4, 1e3)
    np.testing.assert_array_equal(a, np.ones((2, 1, 3, 1, 2, 1, 4)))
    assert not np.any(tau)
    link = CoherentLink(channel_model="awgn", num_blocks=2)
    assert CoherentLink.from_config(link.get_config()).get_config() == link.get_config()


@pytest.mark.parametrize(
    ("name", "sample_rate", "filled", "prefix_us"),
    [
        ("wifi-20mhz", 20e6, 52, 0.8),
        ("lte-1.4mhz", 1.92e6, 72, 4.6875),
        ("lte-10mhz", 15.36e6, 600, 4.6875),
        ("lte-15mhz", 23.04e6, 900, 4.6875),
        ("nr-20mhz-30khz", 30.72e6, 612, 2.34375),
        ("nr-100mhz-30khz", 122.88e6, 3276, 2.34375),
    ],
)
def test_numerologies_have_their_standards_figures(name, sample_rate, filled, prefix_us):
    grid = make_resource_grid(1, numerology=name)
    assert (grid.bandwidth, grid.num_effective_subcarriers) == (sample_rate, filled)
    assert grid.cyclic_prefix_length / sample_rate * 1e6 == pytest.approx(prefix_us)
    if name.startswith("nr"):
        carrier = CarrierConfig(subcarrier_spacing=30, slot_number=0)
        # Sionna gives the first prefix, which is 16 / 30.72 us longer.
        assert carrier.cyclic_prefix_length * 1e6 == pytest.approx(prefix_us + 16 / 30.72)


@pytest.mark.parametrize("name", NUMEROLOGIES)
def test_a_numerology_fills_most_of_its_channel_and_no_more(name):
    settings = Settings(numerology=name, snr_db=0)
    occupied = settings.subcarriers * settings.subcarrier_spacing_khz / 1e3
    assert 0.75 < occupied / float(name.split("-")[1].removesuffix("mhz")) < 0.99


@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@given(st.integers(12, 20), st.integers(0, 4), st.integers(0, 4), st.booleans())
def test_any_grid_keeps_just_its_subcarriers_that_have_a_mirror(size, below, above, dc_null):
    grid = ResourceGrid(2, size, 15e3, num_guard_carriers=(below, above), dc_null=dc_null)
    offered = set(np.asarray(grid.effective_subcarrier_ind) - size // 2)
    layout = BlockLayout.of(grid)
    assert set(layout.offsets) == {n for n in offered if n and -n in offered}
    assert layout.num_active + layout.unpaired == len(offered)


def test_5gs_grid_is_taken_and_charged_for_its_empty_subcarriers():
    shared = {"cyclic_prefix_length": 9, "num_tx": 1}
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2]}
    full = ResourceGrid(7, 32, 30e3, num_guard_carriers=(4, 4), **shared, **pilots)
    paired = ResourceGrid(6, 32, 30e3, num_guard_carriers=(5, 4), dc_null=True, **shared)
    with pytest.warns(ModelWarning, match="2 of the grid's 24 subcarriers stay empty"):
        link = DifferentialLink(resource_grid=full)
    assert [x in " ".join(link.warnings) for x in ("pilot pattern", "is left out")] == [True] * 2
    same = DifferentialLink(resource_grid=paired)
    assert link.bit_rate == same.bit_rate
    assert link.ebno_to_no(0.0) / same.ebno_to_no(0.0) == pytest.approx(24 / 22)
    assert DifferentialLink.from_config(link.get_config()).ebno_to_no(0.0) == link.ebno_to_no(0.0)
    np.testing.assert_array_equal(*link(2, snr_db=90))


@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@pytest.mark.parametrize(
    ("given", "size", "active", "prefix"),
    [
        ({"subcarriers": 52}, 64, 52, 16),
        ({"subcarriers": "64"}, 128, 64, 32),
        ({"subcarriers": 11, "fft_size": 16}, 16, 10, 4),
        ({"numerology": "NR-20mhz-30khz"}, 1024, 610, 72),
        ({"numerology": "lte-10mhz", "fft_size": 128, "subcarriers": 72}, 128, 72, 9),
    ],
)
def test_settings_and_their_link_agree_on_the_grid(given, size, active, prefix):
    settings = Settings(**given, snr_db=0, blocks=1)
    layout = settings.link().frame.grid
    numbers = {name: int(x) if str(x).isdigit() else x for name, x in given.items()}
    assert BlockLayout.of(layout) == BlockLayout.of(make_resource_grid(2, **numbers))
    assert (layout.fft_size, layout.num_active) == (size, active)
    assert layout.cyclic_prefix_length == prefix
    assert bool(settings.warnings()) == bool(layout.unpaired)


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ({"subcarriers": 70, "fft_size": 64}, "room for at most 63"),
        ({"subcarriers": "many"}, "subcarriers: must be a valid integer"),
        ({"numerology": "lte-10mhz", "guard_carriers": 3}, "give guard_carriers, or else"),
        ({"numerology": "lte10mhz"}, "Did you mean 'lte-10mhz'"),
        ({"channel": "cdl-a", "k_factor_db": 3}, "needs the channel rayleigh, or a delay profile"),
        ({"channel": "tdl-a30", "delay_spread_ns": 3}, "whose name does not fix it"),
        ({"channel": "awgn", "sampling": "deep-fades"}, "awgn is not"),
    ],
)
def test_mistakes_are_named(link, message):
    with pytest.raises(ValueError, match=message):
        Experiment(link={**link, "snr_db": 0})
