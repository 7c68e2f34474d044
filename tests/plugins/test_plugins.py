"""Users' receivers by name: on the command line, in files, on workers, and after they change."""

import json
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

from iqi_sionna import register_receiver
from iqi_sionna.cli import main
from iqi_sionna.layers import DifferentialDetector, LSDetector
from iqi_sionna.links import DifferentialLink
from iqi_sionna.plugins import serialisation
from iqi_sionna.plugins.registry import find_receiver, registered
from iqi_sionna.simulation import Experiment, load_experiment, load_result, run, sweep
from iqi_sionna.simulation.runner import default_folder

SMALL = {"blocks": 4, "warmup_blocks": 0, "fft_size": 16, "snr_db": 8}
FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
MODULE = """
import helper_of_mine
import numpy
from iqi_sionna import register_receiver

def build(resource_grid, num_bits_per_symbol, sign=1, note=None):
    from iqi_sionna.layers import DifferentialDetector
    detector = DifferentialDetector(resource_grid, num_bits_per_symbol, hard_out=True)
    weight = float(numpy.load(helper_of_mine.WEIGHTS)[0])
    return lambda y: sign * weight * helper_of_mine.SIGN * (detector(y) - 0.5)

register_receiver("Mine", build, warmup_blocks=150)
"""
NEGATED = "SIGN = -1\nWEIGHTS = 'weights.npy'\n"


def forget_modules():
    registered.clear()
    for name in ("My_Module", "helper_of_mine"):
        sys.modules.pop(name, None)


@pytest.fixture(autouse=True)
def folder_with_a_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("My_Module.py").write_text(MODULE)
    Path("helper_of_mine.py").write_text("SIGN = 1\nWEIGHTS = 'weights.npy'\n")
    np.save("weights.npy", [1.0])
    yield
    forget_modules()


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        forget_modules()
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return stop.value.code, "".join(capsys.readouterr())

    return call


@pytest.mark.slow
def test_an_own_receiver_shares_frames_resumes_and_never_mixes_versions(cli):
    command = ["ber", "--receiver", "differential,My_Module:build", "--sign", "1,-1", *FLAGS]
    assert cli(*command, "--frames", "10", "--out", "out")[0] == 0
    Path("My_Module.py").write_text("# A comment changes nothing.\n" + MODULE)
    assert "Resuming" in cli(*command, "--frames", "20", "--out", "out")[1]
    result = load_result("out")
    (plain, *_), (negated, same) = (result.curve(label) for label in result.labels)
    assert same.tally == plain.tally and negated.bit_errors == plain.bits - plain.bit_errors > 0
    saved = Path("out/run.json").read_bytes()
    for change in (
        lambda: np.save("weights.npy", [2.0]),
        lambda: (np.save("weights.npy", [1.0]), Path("helper_of_mine.py").write_text(NEGATED)),
    ):
        change()
        code, text = cli(*command, "--frames", "20", "--out", "out")
        assert code == 2 and "'my_module:build' has changed since" in text
    assert Path("out/run.json").read_bytes() == saved
    Path("My_Module.py").unlink()
    assert cli("plot", "out", "--out", "again.png")[0] == 0


@pytest.mark.parametrize("name", ["My_Module:build", "mine"])
def test_an_experiment_file_imports_nothing(cli, name, monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("study.toml").write_text(f"[link]\nsnr_db = 5\nreceiver = '{name}'")
    code, text = cli("run", "study.toml")
    assert code == 2 and "--plugin" in text and "My_Module" not in sys.modules


def test_a_plugin_gives_a_name_a_warm_up_and_options(cli):
    Path("study.toml").write_text("[link]\nsnr_db = 5\n[[curve]]\nreceiver = 'MINE'\nsign = 0.5")
    code, text = cli("ber", "--plugin=My_Module.py", "--help")
    assert code == 0 and "--sign" in text
    (point,) = load_experiment("study.toml").plan()
    assert (point.settings.warmup_blocks, point.settings.receiver_options) == (150, {"sign": 0.5})
    with pytest.raises(ValueError, match="sign has no effect here: it needs receiver mine"):
        Experiment(link={"snr_db": 5, "sign": 1})


def test_an_entry_point_is_loaded_only_when_it_is_named(monkeypatch, tmp_path):
    info = Path("mine-1.0.dist-info")
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1.0")
    (info / "entry_points.txt").write_text("[iqi_sionna.receivers]\ntheirs = My_Module:build")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="Did you mean 'theirs'"):
        Experiment(link={"snr_db": 5, "receiver": "thers"})
    assert "My_Module" not in sys.modules
    (point,) = Experiment(link={"snr_db": 5, "sign": -1}, curve=[{"receiver": "theirs"}]).plan()
    assert point.settings.warmup_blocks == 150


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--receiver", "missing:build"], "there is no module 'missing'"),
        (["--receiver", "My_Module:built"], "has no function 'built'"),
        (["--receiver", "helper_of_mine:SIGN"], "build(resource_grid, num_bits_per_symbol"),
        (["--plugin", "broken"], "in line 2 of"),
        (["--receiver", "My_Module:build", "--sign", "up"], "--sign: expected finite numbers"),
    ],
)
def test_what_does_not_load_is_named(cli, arguments, message):
    Path("broken.py").write_text("\nimport not_installed")
    code, text = cli("ber", *arguments)
    assert code == 2 and message in text


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("wl", {}, "built-in"),
        ("a,b", {}, "letters, digits"),
        ("mine", {"warmup_blocks": -1}, "warmup_blocks"),
        ("mine", {"options": {"step": 1}}, "does not take its options"),
        ("mine", {"waveform": "qam"}, "unknown waveform"),
    ],
)
def test_bad_registrations_are_refused(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        register_receiver(name, lambda grid, bits: None, **arguments)


def test_an_option_with_a_settings_name_keeps_its_default_and_says_so():
    register_receiver("mine", lambda grid, bits, blocks=3, seed=0: None)
    study = Experiment(link={"receiver": "mine", **SMALL})
    assert study.plan()[0].settings.receiver_options == {}
    assert "option 'blocks' of receiver 'mine' keeps its default" in study.warnings(study.plan())[0]


@pytest.mark.slow
def test_an_own_receiver_with_pilots_counts_like_ours():
    register_receiver(
        "mine", lambda grid, bits, **x: LSDetector(grid, bits, **x), waveform="pilots"
    )
    curves = [{"receiver": name} for name in ("mine", "coherent-ls")]
    study = Experiment(link={**SMALL, "pilot_spacing": 3}, curve=curves, stop={"frames": 20})
    mine, ours = run(study).points
    assert mine.bits == ours.bits and mine.bit_errors == pytest.approx(ours.bit_errors, abs=2)


@pytest.mark.slow
def test_weights_that_differ_between_builds_stop_the_run():
    def build(grid, bits):
        dense, detector = keras.layers.Dense(224), DifferentialDetector(grid, bits)
        return lambda y, no: dense(detector(y, no))

    register_receiver("untrained", build)
    link = {"receiver": "untrained", **SMALL}
    run(Experiment(link=link, stop={"frames": 2}), "out")
    with pytest.raises(ValueError, match="other weights than for its earlier frames"):
        run(Experiment(link=link, stop={"frames": 4}), "out")
    assert load_result("out").points[0].frames == 2


def test_a_worker_refuses_a_module_that_is_missing_or_has_changed(cli):
    cli("ber", "--plugin", "My_Module", "--help")
    packed = serialisation.pack(["mine", "wl"])
    forget_modules()
    Path("helper_of_mine.py").write_text("SIGN = -1")
    with pytest.raises(ValueError, match="another version of receiver 'mine'"):
        serialisation.unpack(packed)
    forget_modules()
    Path("My_Module.py").unlink()
    with pytest.raises(ValueError, match="cannot import receiver 'mine'"):
        serialisation.unpack(packed)


def test_an_edit_to_its_code_but_not_to_a_comment_leads_to_another_default_folder(cli):
    def folder():
        cli("ber", "--plugin", "My_Module", "--help")
        return default_folder(Experiment(link={"receiver": "mine", "snr_db": 5}))

    first = folder()
    Path("My_Module.py").write_text("# A comment.\n" + MODULE)
    assert folder() == first
    Path("helper_of_mine.py").write_text(NEGATED)
    assert folder() != first


@pytest.mark.long
def test_a_link_takes_the_name_and_workers_count_the_same(cli):
    cli("ber", "--plugin", "My_Module", "--help")
    link = DifferentialLink("mine", num_blocks=2)
    assert link.warmup_blocks == find_receiver("mine").warmup_blocks == 150
    here, there = (sweep(link, snr_db=5, frames=8, **x).points for x in ({}, {"workers": 1}))
    assert here == there
    assert json.loads(json.dumps(link.get_config()))["receiver"] == "mine"
