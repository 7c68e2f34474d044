"""A setting takes effect, is saved as it is, or is reported."""

import keras
import numpy as np
import pytest
from keras import ops
from sionna.phy import config

from iqi_sionna import DelayProfile, ModelWarning, layers
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, sweep

pytestmark = pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")
GRID = make_resource_grid(3, 8)


def guess(y, no):
    return ops.real(ops.tile(y[:, 0, 0, 0, 1:2], [1, 2 * 2 * 62 * 2]))


def reloaded(link, folder):
    link.save(folder / "link.keras")
    return keras.saving.load_model(folder / "link.keras")


@pytest.mark.parametrize(
    ("name", "attribute", "value"),
    [
        ("tdl-a", "delay_spread", 30e-9),
        # Sionna 2 has no such attribute.
        pytest.param("cdl-b", "delay_spread", 30e-9, marks=pytest.mark.tensorflow),
        ("epa", "speed_kmh", 90),
        ("epa", "max_doppler_hz", 100),
        ("epa", "profile", DelayProfile([0, 1e-7], [0, -9], line_of_sight=0)),
    ],
)
def test_a_changed_channel_is_saved_as_it_is(tmp_path, name, attribute, value):
    link = CoherentLink(channel_model=make_channel(name), num_blocks=2)
    setattr(link.channel_model, attribute, value)
    draws = []
    for model in (link.channel_model, reloaded(link, tmp_path).channel_model, make_channel(name)):
        config.seed = 1
        draws.append(np.concatenate([np.ravel(x) for x in model(2, 3, 1e3)]))
    np.testing.assert_allclose(draws[1], draws[0], rtol=1e-5)
    assert not np.array_equal(draws[2], draws[0])


def test_a_channel_that_no_arguments_describe_is_not_saved(tmp_path):
    model = make_channel("cdl-a")
    model._powers = ops.flip(model._powers, -1)
    with pytest.raises(ValueError, match="save_weights"):
        reloaded(CoherentLink(channel_model=model, num_blocks=2), tmp_path)


@pytest.mark.slow
def test_a_link_that_has_run_follows_its_channel_and_is_then_another_link(tmp_path):
    link = DifferentialLink(channel_model=make_channel("epa"), num_blocks=2)
    slow = sweep(link, snr_db=60, frames=40, batch_size=40, out=tmp_path).points[0]
    link.channel_model.speed_kmh = 3000
    bits, bits_hat = link(40, snr_db=60.0)
    assert np.mean(bits != bits_hat) > 0.02 > 100 * slow.ber.value
    with pytest.raises(ValueError, match="its link is"):
        sweep(link, snr_db=60, frames=80, batch_size=40, out=tmp_path)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: make_channel("itu-va", delay_spread=30e-9), "delay_spread"),
        (lambda: make_channel("umi", delay_spread=300e-9), "delay_spread"),
        (lambda: make_channel("tdl-a", carrier_frequency=28e9), "carrier_frequency"),
        (lambda: make_channel("epa", 30, bandwidth=20e6), "bandwidth"),
        (lambda: DifferentialLink(codeword_length=512), "codeword_length"),
        (lambda: DifferentialLink(guess, receiver_options={"forgetting": 1}), "receiver_options"),
        (lambda: layers.AlamoutiEncoder(GRID, pilot_boost_db=3), "pilot_boost_db"),
    ],
)
def test_an_argument_without_effect_warns(make, name):
    with pytest.warns(ModelWarning, match=f"{name} has no effect here: it needs"):
        make()


def test_a_setting_of_a_link_changed_too_late_is_refused():
    link = DifferentialLink("wl")
    with pytest.raises(
        AttributeError, match="rx_iqi cannot be changed after this DifferentialLink"
    ):
        link.rx_iqi = link.rx_iqi


def warnings_of(**keys):
    experiment = Experiment(**{"sweep": {"snr_db": 9}, **keys})
    return " ".join(experiment.warnings(experiment.plan()))


def test_an_experiment_warns_of_settings_that_no_point_uses():
    assert "carrier_ghz has no effect" in warnings_of(link={"carrier_ghz": 28})
    assert not warnings_of(link={"carrier_ghz": 28}, sweep={"snr_db": 9, "speed_kmh": [0, 9]})
    presets = {"iqi_convention": "paper", "tx_iqi": "severe"}
    assert "iqi_convention has no effect" in warnings_of(curve=[presets])
    assert not warnings_of(curve=[{**presets, "rx_iqi": "1,5"}])


def test_a_receiver_that_is_told_the_carrier_offset_says_so():
    link = {"domain": "time", "cfo_hz": 500}
    text = warnings_of(link=link, curve=[{"receiver": r} for r in ("coherent", "genie", "pair")])
    assert "'coherent' is given the carrier offset" in text
    assert "'genie' is given" in text
    assert "'pair'" not in text
    with pytest.warns(ModelWarning, match="is given the carrier offset"):
        CoherentLink(**link)


@pytest.mark.slow
def test_a_sweep_reports_unequal_warm_ups_and_what_its_links_said():
    with pytest.warns(ModelWarning):
        links = {
            "plain": DifferentialLink(
                num_blocks=2, warmup_blocks=3, channel_model="itu-vb", domain="frequency"
            ),
            "own": DifferentialLink(guess, num_blocks=2),
        }
        first, second = sweep(links, snr_db=10, frames=2, batch_size=2).warnings
    assert "exceeds the cyclic prefix" in first
    assert "'own' has a warm-up of 0 blocks and 'plain' one of 3" in second


def test_a_link_with_a_function_loads_here_and_says_what_another_program_needs(tmp_path):
    from iqi_sionna.layers.core import saving

    with pytest.warns(ModelWarning, match=r"custom_objects=\{'guess'"):
        link = reloaded(DifferentialLink(guess, num_blocks=2), tmp_path)
    assert link.receiver_layers[0] is guess
    saving._custom_parts.clear()
    with pytest.raises((ValueError, TypeError), match=r"custom_objects=\{'guess'"):
        keras.saving.load_model(tmp_path / "link.keras")
    link = keras.saving.load_model(tmp_path / "link.keras", custom_objects={"guess": guess})
    assert link.receiver_layers[0] is guess


def test_what_a_setting_leaves_open_is_said():
    assert "does not settle the BER" in warnings_of(link={"channel": "awgn", "irr_db": 22})
    assert not warnings_of(link={"channel": "awgn", "rx_irr_db": 22})
    assert "leaves the TX image" in warnings_of(link={"receiver": "rx-only", "irr_db": 22})
    assert not warnings_of(link={"receiver": "rx-only", "rx_irr_db": 22})
