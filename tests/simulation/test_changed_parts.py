"""Whatever was done before, a sweep gives the counts of a link built anew, or says why not."""

import tempfile

import keras
import numpy as np
import pytest
from hypothesis import strategies as st
from keras import ops
from random_links import CUSTOM_PARTS, SMALL, holds
from sionna.phy import config
from sweeping import bpsk, tallies

from iqi_sionna import Imbalance, ModelWarning, register_receiver
from iqi_sionna.backend.tensors import uniform
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import load_result, sweep

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")]
OPTIONS = {"ebno_db": 20, "frames": 64, "batch_size": 64}
STEPS = st.lists(st.sampled_from(["call", "sweep", "save"]), min_size=1, max_size=2, unique=True)


def link(**arguments):
    return DifferentialLink(resource_grid=SMALL, **arguments)


@pytest.mark.parametrize("count", [1, pytest.param(5, marks=pytest.mark.long)])
@pytest.mark.parametrize("kind", CUSTOM_PARTS)
def test_a_changed_part_counts_as_a_new_one_and_is_refused_its_folder(kind, count):
    anew = tallies(sweep(link(**CUSTOM_PARTS[kind](0.8)[0]), **OPTIONS))

    @holds(count, STEPS)
    def check(steps):
        arguments, change = CUSTOM_PARTS[kind](0.0)
        old = link(**arguments)
        with tempfile.TemporaryDirectory() as folder:
            saved = sweep({"old": old}, out=folder, **OPTIONS)
            assert tallies(saved) != anew
            for step in steps:
                if step == "call":
                    old(64, 20.0)
                else:
                    again = sweep({"old": old}, out=folder if step == "save" else None, **OPTIONS)
                    assert tallies(again) == tallies(saved)
            change(0.8)
            assert tallies(sweep({"old": old, "new": link(**arguments)}, **OPTIONS)) == 2 * anew
            with pytest.raises(ValueError, match=r"has changed since|other weights"):
                sweep({"old": old}, out=folder, **OPTIONS)
            assert tallies(load_result(folder)) == tallies(saved)


def test_a_function_around_a_link_follows_that_links_parts():
    arguments, change = CUSTOM_PARTS["layer"](0.0)
    inner = link(**arguments)
    before = sweep(lambda size, ebno_db: inner(size, ebno_db), **OPTIONS).points[0]
    change(0.9)
    after = sweep(lambda size, ebno_db: inner(size, ebno_db), **OPTIONS).points[0]
    assert after.ber.low > 5 * before.ber.value


def test_links_that_differ_in_rare_frames_or_by_a_hair_are_told_apart(tmp_path):
    def blocked(share, **more):
        return link(**CUSTOM_PARTS["closure"](10 * share)[0], **more)

    options = {"snr_db": 60, "frames": 2000, "out": tmp_path}
    sweep({"rare": blocked(0.001)}, **options)
    for other in (blocked(0.0011), blocked(0.001, rx_iqi=Imbalance.from_irr(120))):
        with pytest.raises(ValueError, match="has changed since its earlier frames"):
            sweep({"rare": other}, **options)
    result = sweep({"often": blocked(0.05)}, **options)
    assert result.labels == ["rare", "often"]
    assert result.curve("often")[0].ber.value == pytest.approx(0.025, rel=0.25)


def test_a_function_of_tensors_is_known_by_its_trace(tmp_path):
    def flipping(share):
        def function(batch_size, ebno_db):
            flips = uniform([batch_size, 10], "float32") < share
            return ops.zeros([batch_size, 10]), ops.cast(flips, "float32")

        return function

    sweep(flipping(1e-4), out=tmp_path, **OPTIONS)
    assert sweep(flipping(1e-4), out=tmp_path, **OPTIONS | {"frames": 99}).points[0].frames == 99
    with pytest.raises(ValueError, match="the code of 'link' has changed since"):
        sweep(flipping(2e-4), out=tmp_path, **OPTIONS)


def test_a_function_that_cannot_be_traced_says_so_once_and_only_for_a_folder(tmp_path):
    sweep(bpsk, **OPTIONS)
    with pytest.warns(ModelWarning, match="cannot be traced") as log:
        sweep(bpsk, out=tmp_path, **OPTIONS | {"ebno_db": [0, 1, 2], "frames": 200})
    assert len(log) == 1


@pytest.mark.tensorflow
def test_a_generator_that_compiling_freezes_is_named():
    def shadowing(x):
        return x * complex(config.np_rng.lognormal())

    shadowed = link(tx_impairments=[shadowing])
    for compute in (lambda: shadowed(2, 9.0), lambda: sweep(shadowed, **OPTIONS)):
        with pytest.warns(ModelWarning, match=r"TX impairment 1 \(shadowing\) .* freezes"):
            compute()


def test_two_links_with_one_registered_receiver_each_keep_their_weights():
    def build(grid, bits):
        scale = keras.layers.PReLU(keras.initializers.Constant(1.0), shared_axes=[1])
        return keras.Sequential([DifferentialDetector(grid, bits), scale])

    register_receiver("mine", build)
    links = {name: link(receiver="mine") for name in ("right", "all ones")}
    links["all ones"].receiver_layers[0].set_weights([np.array([-1.0])])
    right, wrong = sweep(links, **OPTIONS).points
    assert right.ber.value < 0.02 and wrong.ber.value == pytest.approx(0.5, abs=0.03)
