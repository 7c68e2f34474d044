"""`sweep` leaves its caller as it was, and its workers count as that program would."""

import numpy as np
import pytest
from backends import in_graph
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from random_links import SMALL
from sionna.phy import config
from sweeping import bpsk, measure, tallies

from iqi_sionna import Imbalance, layers
from iqi_sionna.backend.tensors import normal, uniform
from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import sweep

pytestmark = pytest.mark.filterwarnings("ignore:the code of .* cannot be traced")
GAIN = 1.0


def flipping(share, batch_size):
    wrong = ops.cast(uniform([batch_size, 100], "float32") < share, "float32")
    return ops.zeros_like(wrong), wrong


def next_draws():
    return float(normal([], "float32")), config.np_rng.random(), config.py_rng.random()


def reseeding():
    config.seed = 99
    return bpsk


def failing(batch_size, ebno_db):
    next_draws()
    raise KeyError


@settings(max_examples=6)
@given(st.integers(0, 2**32), st.sampled_from([bpsk, reseeding, failing]))
def test_the_callers_generators_go_on_as_if_there_had_been_no_sweep(seed, link):
    config.seed = seed
    expected = next_draws()
    config.seed = seed
    try:
        measure(link=link, frames=20)
    except KeyError:
        assert link is failing
    assert (config.seed, next_draws()) == (seed, expected)


def test_the_seed_is_the_stated_one_or_else_sionnas_or_else_one():
    assert measure(frames=20).seed == 1
    config.seed = 12
    followed, stated = measure(frames=20), measure(frames=20, seed=1)
    assert (followed.seed, stated.seed) == (12, 1)
    assert tallies(followed) == tallies(measure(frames=20, seed=12)) != tallies(stated)


def test_devices_that_a_function_draws_differ_and_are_the_same_in_any_company():
    def build(device):
        gain = config.np_rng.uniform(0.1, 1)
        gains.append(gain)
        return lambda batch_size, ebno_db: bpsk(batch_size, ebno_db, gain)

    gains = []
    sweep({"a": build, "b": build}, over={"device": [0, 1, 2]}, ebno_db=0, frames=2)
    sweep({"b": build}, over={"device": [2.0]}, ebno_db=0, frames=2)
    assert len(set(gains)) == 6 and gains[-1] == gains[-2]


def sharing(kind):
    """A function for `over` that sets a part which all its links have."""
    mixer, channel, value = layers.RxIQI(), make_channel("epa", 10), [0.0]

    def build(x):
        mixer.imbalance, channel.speed_kmh, value[0] = Imbalance.from_irr(10 * x), 10 * x, x / 10
        return {
            "mixer": lambda: DifferentialLink(resource_grid=SMALL, rx_iqi=mixer),
            "channel": lambda: DifferentialLink(resource_grid=SMALL, channel_model=channel),
            "impairment": lambda: DifferentialLink(
                resource_grid=SMALL, rx_impairments=[lambda y: y + value[0]], domain="frequency"
            ),
            "graph": lambda: lambda size, ebno_db: flipping(value[0], size),
            "NumPy": lambda: lambda size, ebno_db: bpsk(size, ebno_db, value[0]),
            "compiled": lambda: in_graph(lambda size, ebno_db: flipping(value[0], size)),
        }[kind]()

    return build


@pytest.mark.parametrize("kind", ["mixer", "channel", "impairment", "graph", "NumPy"])
def test_a_function_that_sets_a_shared_part_is_refused(kind):
    with pytest.raises(ValueError, match="building a later link has changed 'link, x 1'"):
        sweep(sharing(kind), over={"x": [1, 2]}, ebno_db=5, frames=4)


@pytest.mark.tensorflow
def test_a_compiled_link_keeps_the_shared_value_that_it_was_built_with():
    result = sweep(sharing("compiled"), over={"x": [1, 2]}, ebno_db=5, frames=200)
    assert [point.ber.value for point in result.points] == pytest.approx([0.1, 0.2], rel=0.06)


def test_a_link_that_never_repeats_is_not_taken_for_a_changed_one():
    def build(x):
        return lambda size, ebno_db: np.random.default_rng().integers(2, size=(2, size, 50))

    assert len(sweep(build, over={"x": [1, 2]}, ebno_db=5, frames=4).points) == 2


SCRIPT = """
def build():
    share = 0.1 if config.precision == "double" else 0.4

    def link(batch_size, ebno_db):
        wrong = uniform([batch_size, 100], "float32") < share
        return ops.zeros([batch_size, 100]), ops.cast(wrong, "float32")

    return in_graph(link, jit_compile=True)
"""


def with_the_modules_gain():
    gain = GAIN * config.np_rng.uniform(0.9, 1)
    return lambda batch_size, ebno_db: bpsk(batch_size, ebno_db, gain)


@pytest.mark.slow
def test_a_worker_has_the_callers_precision_and_variables_and_its_own_generator(monkeypatch):
    # A script's function travels with the globals that it names, and a module's without them.
    script = {
        "ops": ops,
        "uniform": uniform,
        "in_graph": in_graph,
        "config": config,
        "__name__": "__main__",
    }
    exec(SCRIPT, script)
    monkeypatch.setattr(config, "precision", "double")
    monkeypatch.setitem(globals(), "GAIN", 0.3)
    links = {"script": script["build"], "module": with_the_modules_gain}
    here, there = (
        sweep(links, ebno_db=0, frames=64, batch_size=8, **x) for x in ({}, {"workers": 1})
    )
    assert tallies(here) == tallies(there)
    assert there.points[0].ber.value == pytest.approx(0.1, rel=0.15)
