"""`Link`, `make_channel` and experiments follow one declaration of the settings."""

import inspect

import pytest

from iqi_sionna import ModelWarning
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment
from iqi_sionna.spec.settings import LINK_ADVICE, LinkSettings


def arguments(function):
    return inspect.signature(function).parameters.keys()


def test_a_link_takes_each_setting_or_says_how_it_does():
    # How frames are drawn is an argument of `sweep`.
    for name in LinkSettings.model_fields.keys() - {"sampling"}:
        assert (name in arguments(DifferentialLink.__init__)) != (name in LINK_ADVICE), name
    for function in (make_channel, make_resource_grid):
        advised = [text for text in LINK_ADVICE.values() if function.__name__ in text]
        assert advised
        for text in advised:
            assert any(f"{name}=...)" in text for name in arguments(function)), text


def test_a_channel_and_an_experiment_name_the_same_need():
    with pytest.warns(ModelWarning) as log:
        make_channel("epa", delay_spread=30e-9)
    with pytest.raises(ValueError, match="no effect") as refusal:
        Experiment(link={"snr_db": 9, "channel": "epa", "delay_spread_ns": 30})
    assert str(refusal.value) == str(log[0].message).replace("delay_spread", "delay_spread_ns")


@pytest.mark.parametrize("name", ["rx_iqi", "num_blocks", "linewidth_hz", "encoder"])
def test_a_setting_cannot_be_assigned_to_a_link_that_is_made(name):
    link = DifferentialLink(num_blocks=2)
    with pytest.raises(AttributeError, match=f"{name} cannot be changed after this Differential"):
        setattr(link, name, 3)
    link.channel_model = make_channel("epa", num_rx_ant=2)
    assert link.follow_channel().spec.channel.num_rx_ant == 2


@pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")
@pytest.mark.parametrize("kind", [DifferentialLink, CoherentLink])
def test_a_config_has_its_defaults_and_loads_without_them(kind):
    config = kind(num_blocks=2).get_config()
    optional = {"reference", "tx_impairments", "rx_impairments"}
    assert optional <= config.keys()
    older = {name: value for name, value in config.items() if name not in optional}
    for each in (config, older):
        loaded = kind.from_config(each).get_config()
        assert {name: loaded[name] for name in optional} == {x: config[x] for x in optional}
