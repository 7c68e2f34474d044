"""A custom receiver that has changed is refused its old folder, however it came to change."""

import json
import os
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

from iqi_sionna import ModelWarning, register_receiver
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, load_result, run, sweep

pytestmark = pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")
SMALL = {"receiver": "mine", "blocks": 2, "warmup_blocks": 0, "fft_size": 16, "cyclic_prefix": 8}
ARGUMENTS = SimpleNamespace(bias=0.0, frames=4)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ARGUMENTS, "bias", 0.0)


def biased(read, grid, bits):
    detector, bias = DifferentialDetector(grid, bits, hard_out=True), read()
    return lambda y, no: detector(y) - 0.5 + bias


def reads_arguments(grid, bits):
    return biased(lambda: ARGUMENTS.bias, grid, bits)


def measure(snrs=(5,), frames=4, **resources):
    study = Experiment(link=SMALL, sweep={"snr_db": snrs}, stop={"frames": frames})
    return run(study, "out", **resources)


SOURCES = {
    "an object": (lambda: ARGUMENTS.bias, lambda x: setattr(ARGUMENTS, "bias", x)),
    "a text file": (
        lambda: float(Path("bias").read_text()),
        lambda x: Path("bias").write_text(str(x)),
    ),
    "a tensor": (
        lambda: tf.constant(np.full(112, ARGUMENTS.bias, "float32")),
        lambda x: setattr(ARGUMENTS, "bias", x),
    ),
    "the environment": (
        lambda: float(os.environ["BIAS"]),
        lambda x: os.environ.update(BIAS=str(x)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [pytest.param(x, marks=[pytest.mark.slow] * (x != "an object")) for x in SOURCES]
)
def test_a_value_that_it_reads_counts_as_its_code_does(source, monkeypatch):
    monkeypatch.setenv("BIAS", "")
    read, write = SOURCES[source]
    register_receiver("mine", partial(biased, read))
    write(0.25)
    measure()
    saved = Path("out/run.json").read_bytes()
    write(0.2501)
    # Asked for again, extended, and joined by another point.
    for change in ({}, {"frames": 8}, {"snrs": [9]}):
        with pytest.raises(ValueError, match="'mine' has changed since its earlier frames"):
            measure(**change)
    assert Path("out/run.json").read_bytes() == saved
    write(0.25)
    # What the receiver does not read may change.
    monkeypatch.setattr(ARGUMENTS, "frames", 8)
    assert measure().points[0].frames == 4


@pytest.mark.long
def test_another_process_knows_it_again_and_says_what_it_was_not_given():
    register_receiver("mine", reads_arguments)
    measure()
    assert measure(frames=8, workers=1).points[0].frames == 8
    ARGUMENTS.bias = 0.1
    with pytest.warns(ModelWarning, match="does not have the value .* its module's ARGUMENTS"):
        measure(frames=8, workers=1)


@pytest.mark.slow
def test_frames_from_other_software_get_a_warning_that_says_why():
    register_receiver("mine", reads_arguments)
    measure()
    data = json.loads(Path("out/run.json").read_text())
    data["points"][0]["facts"] |= {"traced_with": "other", "receiver_graph": "other"}
    Path("out/run.json").write_text(json.dumps(data))
    with pytest.warns(ModelWarning, match="no telling whether .* another version of a library"):
        measure()
    ARGUMENTS.bias = 0.1
    with pytest.raises(ValueError, match="has changed since"):
        measure()


@pytest.mark.slow
def test_frames_for_which_a_release_skipped_its_call_are_not_extended():
    class Negated(DifferentialDetector):
        def call(self, y, no=None):
            return -super().call(y, no)

    register_receiver("mine", lambda grid, bits: Negated(grid, bits))
    measure()
    data = json.loads(Path("out/run.json").read_text())
    data["points"][0]["facts"] |= {"traced_with": None, "receiver_graph": None}
    Path("out/run.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match="an earlier release skipped the call"):
        measure(frames=8)


@pytest.mark.slow
def test_a_sweep_runs_the_receiver_as_it_is_now_and_keeps_it_from_its_old_folder():
    grid = make_resource_grid(3, 16, cyclic_prefix_length=8)
    detector = DifferentialDetector(grid, hard_out=True)
    link = DifferentialLink(lambda y, no: detector(y) - 0.5 + ARGUMENTS.bias, resource_grid=grid)
    before = sweep(link, snr_db=20, frames=20, out="out").points[0]
    ARGUMENTS.bias = 1.0
    assert before.ber.value < 0.05 < 0.4 < sweep(link, snr_db=20, frames=20).points[0].ber.value
    with pytest.raises(ValueError, match="has changed since"):
        sweep(link, snr_db=20, frames=40, out="out")
    assert load_result("out").points[0].tally == before.tally
