"""The description of a link, and the slices that its stages are built from."""

import subprocess
import sys
from dataclasses import fields, is_dataclass

import pytest
from hypothesis import given, settings
from random_links import LINKS, python_link

from iqi_sionna.simulation import Experiment
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.imbalance import Imbalance
from iqi_sionna.spec.link_warnings import link_warnings
from iqi_sionna.spec.parts import ChannelSpec
from iqi_sionna.spec.receivers import RECEIVERS


def within(value):
    yield value
    parts = [getattr(value, each.name) for each in fields(value)] if is_dataclass(value) else []
    for part in value if isinstance(value, tuple) else parts:
        yield from within(part)


@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@settings(max_examples=12)
@given(LINKS)
def test_settings_and_arguments_make_the_same_description(values):
    (point,) = Experiment(link={"snr_db": 0, **values}).plan()
    planned, built = point.settings.link(), python_link(values).pipeline.spec
    for name in ("frame", "receiver", "mixers", "front_end", "domain", "payload"):
        assert getattr(planned, name) == getattr(built, name)
    assert planned.draw.domain == built.draw.domain
    assert link_warnings(planned) == link_warnings(built)


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_the_slice_of_a_blind_receiver_holds_no_channel_imbalance_or_oscillator(receiver):
    world = {"irr_db": 20, "speed_kmh": 50, "cfo_hz": 123.0}
    spec = Settings(snr_db=0, receiver=receiver, **world).link()
    known = [x for x in within(spec.detect) if isinstance(x, ChannelSpec | Imbalance) or x == 123.0]
    assert bool(known) == (receiver in ("genie", "coherent"))


def test_describing_a_link_loads_no_tensorflow():
    program = (
        "import sys; from iqi_sionna.simulation.experiment.settings import Settings\n"
        "spec = Settings(snr_db=0, receiver='coherent-wl', coderate=0.5, sync='blind').link()\n"
        "assert spec.stages and spec.payload.bit_rate and 'tensorflow' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
