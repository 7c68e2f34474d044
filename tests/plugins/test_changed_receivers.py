"""A custom receiver that has changed is refused its old folder, however it came to change."""

import json
import os
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from backends import tensor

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
        lambda: tensor(np.full(112, ARGUMENTS.bias, "float32")),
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
def test_another_process_knows_it_again_and_gets_the_values_that_this_one_set():
    register_receiver("mine", reads_arguments)
    ARGUMENTS.bias = 0.1
    measure()
    assert measure(frames=8, workers=1).points[0].frames == 8
    ARGUMENTS.bias = 0.2
    with pytest.raises(ValueError, match="has changed since"):
        measure(frames=12, workers=1)


@pytest.mark.slow
def test_frames_from_other_software_are_known_by_their_probe_at_any_snr():
    def from_other_software():
        data = json.loads(Path("out/run.json").read_text())
        info = data["points"][0]["facts"]
        info["traced_with"], info["parts"]["receiver"][1] = "other", "other"
        Path("out/run.json").write_text(json.dumps(data))

    def with_erasures(grid, bits):
        # It differs from the plain detector only where that is unsure.
        detector, least = DifferentialDetector(grid, bits), ARGUMENTS.bias
        return lambda y, no: detector(y, no) - least

    register_receiver("mine", with_erasures)
    assert measure([90]).points[0].bit_errors == 0
    from_other_software()
    with pytest.warns(ModelWarning, match="from another version of a library"):
        assert measure([90], frames=8).points[0].frames == 8
    from_other_software()
    ARGUMENTS.bias = 0.5
    with pytest.raises(ValueError, match="the same frames now give other errors"):
        measure([90], frames=12)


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
