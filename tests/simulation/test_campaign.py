"""Stopping, resuming and protecting results, on a link that needs no compiling."""

import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from backends import tf
from scipy.special import erfc
from support import STORED
from sweeping import bpsk, measure, tallies

from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import Experiment, load_result, rows, run, sweep
from iqi_sionna.simulation.counting.counter import Counter
from iqi_sionna.simulation.counting.memory import MemoryMeter
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.planning import sizing
from iqi_sionna.simulation.planning.experiment_plans import plan_point
from iqi_sionna.spec.footprint import footprint


def test_any_link_runs_and_each_point_says_why_it_stopped():
    low, high, clean = measure(ebno_db=[0, 7, 20], precision=0.02, max_frames=2000).points
    assert (low.stopped, high.stopped, clean.stopped) == ("precision", "budget", "budget")
    assert low.frames < high.frames == 2000
    assert (low.ber.high - low.ber.low) / 2 <= 0.02 * low.ber.value
    assert low.ber.value == pytest.approx(erfc(1) / 2, rel=0.04)
    assert low.bler.value == pytest.approx(1 - (1 - erfc(1) / 2) ** 25, rel=0.04)
    assert clean.ber.value == 0 < clean.ber.high


def test_counts_depend_on_the_seed_but_not_on_threads_or_other_points(monkeypatch):
    monkeypatch.setattr(MemoryMeter, "threads", lambda _: 1)
    serial = tallies(measure())
    monkeypatch.setattr(MemoryMeter, "threads", lambda _: 7)
    assert tallies(measure()) == serial
    assert tallies(measure(ebno_db=[4])) == serial[1:]
    assert tallies(measure(seed=2)) != serial


@pytest.mark.parametrize(
    ("first", "then"),
    [
        ({"precision": 0.2}, {"precision": 0.08}),
        ({"frames": 21}, {"frames": 100}),
        ({"frames": 21}, {"precision": 0.08}),
    ],
)
def test_asking_for_more_extends_a_result_to_what_one_run_gives(tmp_path, first, then):
    before = measure(tmp_path, **first)
    extended = measure(tmp_path, **then)
    assert extended.points[1].frames > before.points[1].frames
    assert tallies(extended) == tallies(measure(**then)) == tallies(load_result(tmp_path))
    assert tallies(measure(tmp_path, **first)) == tallies(extended)


def test_an_interrupted_run_resumes(tmp_path):
    def interrupt(result):
        if result.points[0].frames >= 48:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        measure(tmp_path, frames=900, progress=interrupt)
    assert 48 <= load_result(tmp_path).points[0].frames < 900
    assert "unfinished" in (tmp_path / "ber.csv").read_text()
    assert tallies(measure(tmp_path, frames=900)) == tallies(measure(frames=900))


def test_a_full_disk_keeps_the_last_whole_save(tmp_path, monkeypatch):
    measure(tmp_path, frames=32)
    saved = {file.name: file.read_bytes() for file in tmp_path.iterdir()}

    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space.*run\.json"):
        patch.setattr(os, "fsync", full)
        measure(tmp_path, frames=200)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == saved
    assert tallies(measure(tmp_path, frames=200)) == tallies(measure(frames=200))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "its seed is 1, not 2"),
        ({"link": lambda size, ebno_db: bpsk(size, ebno_db, 0.9)}, "now give other errors"),
    ],
)
def test_other_settings_never_touch_a_result(tmp_path, change, message):
    measure(tmp_path, frames=16)
    saved = (tmp_path / "run.json").read_bytes()
    with pytest.raises(ValueError, match=message):
        measure(tmp_path, frames=32, **change)
    assert (tmp_path / "run.json").read_bytes() == saved


def test_our_links_are_known_again_by_their_arguments(tmp_path):
    def link(speed):
        return DifferentialLink(channel_model=make_channel("epa", speed), num_blocks=2)

    first = sweep(link(3), snr_db=10, frames=20, out=tmp_path)
    assert rows(first)[0]["snr_db"] == 10
    assert tallies(sweep(link(3), snr_db=10, frames=20, out=tmp_path)) == tallies(first)
    with pytest.raises(ValueError, match="its link is"):
        sweep(link(4), snr_db=10, frames=20, out=tmp_path)


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_file_system_without_flock_still_admits_one_run_at_a_time(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ValueError, match=r"another run is using.*delete .*\.running"):
        measure(tmp_path, frames=16, progress=lambda _: measure(tmp_path, frames=16))
    killed = (
        "import filelock, os; (lock := filelock.SoftFileLock('.running')).acquire(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", killed], cwd=tmp_path, check=True)
    assert (tmp_path / ".running").exists()
    assert measure(tmp_path, frames=16).points[0].frames == 16


def test_a_save_outlasts_a_reader_that_blocks_it_as_on_windows(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(errno.EACCES, "in use")] * 2

    def sometimes(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", sometimes)
    assert tallies(measure(tmp_path, frames=16)) == tallies(load_result(tmp_path))


def test_a_second_live_run_and_a_strangers_files_are_refused(tmp_path):
    def second_run(result):
        measure(tmp_path / "live", frames=16)

    with pytest.raises(ValueError, match="another run is using"):
        measure(tmp_path / "live", frames=16, progress=second_run)
    (tmp_path / "ber.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"has a ber\.csv but no run\.json"):
        measure(tmp_path, frames=16)
    assert (tmp_path / "ber.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("link", "message"),
    [
        (lambda size, ebno_db: (np.ones((size, 4)), np.full((size, 4), 2.5)), "not as LLRs"),
        (lambda size, ebno_db: (np.ones((size, 4)), np.ones((size, 5))), "of one shape"),
        (lambda size, ebno_db: np.ones((size, 4)), "must return two tensors"),
        ("wl", "must be callable"),
    ],
)
def test_a_link_that_breaks_the_convention_is_refused(link, message):
    with pytest.raises(ValueError, match=message):
        measure(link=link)


def test_a_link_of_your_own_needs_a_factory_to_reach_workers():
    with pytest.raises(ValueError, match="pass a function without arguments"):
        measure(workers=2)
    assert tallies(measure(link=lambda: bpsk, frames=40)) == tallies(measure(frames=40))


@pytest.mark.slow
def test_a_receiver_counts_the_same_alone_as_beside_others():
    def counts(*receivers):
        link, curves = {"blocks": 4, "warmup_blocks": 0}, [{"receiver": r} for r in receivers]
        experiment = Experiment(link=link, sweep={"snr_db": 9}, curve=curves, stop={"frames": 300})
        return tallies(run(experiment))

    _, genie, differential = counts("coherent", "genie", "differential")
    assert [differential] == counts("differential")
    # Without imbalance the genie is the plain detector, so only equal frames give equal counts.
    assert genie == differential


def test_the_batch_follows_the_memory_budget():
    def batch(blocks):
        return sizing.cpu_batch_size(footprint(Settings(snr_db=0, blocks=blocks).link()), 2)

    assert [batch(100), batch(1500), batch(10_000)] == ([16, 8, 1] if tf else [128, 16, 3])
    with pytest.raises(ValueError, match=r"needs about [\d.]+ GB, and the limit is 2 GB"):
        batch(500_000)


@pytest.mark.parametrize("version", [5, 99])
def test_a_result_of_another_release_is_set_aside_whole_and_simulated_anew(tmp_path, version):
    old = STORED / "a361d01" / "over"
    data = json.loads((old / "run.json").read_text()) | {"counts_version": version}
    files = {"run.json": json.dumps(data), "ber.csv": "its table", "map.pdf": "its map"}
    for subfolder in (f"counts-{version}", f"counts-{version}-2"):
        for name, text in {**files, "notes.txt": "mine"}.items():
            (tmp_path / name).write_text(text)
        with pytest.warns(RuntimeWarning, match=f"is now in .*{subfolder}, and this run simulates"):
            result = measure(tmp_path, frames=16)
        assert {name: (tmp_path / subfolder / name).read_text() for name in files} == files
        assert load_result(tmp_path / subfolder).points == load_result(old).points
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert tallies(load_result(tmp_path)) == tallies(result) == tallies(measure(frames=16))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 5}, "Upgrade iqi-sionna"),
        ({"format_version": None}, "not a result of iqi-sionna"),
        ({"points": [{"label": "x"}]}, "is damaged: points 1 x: it is missing"),
    ],
)
def test_a_result_that_cannot_be_read_says_why(tmp_path, change, message):
    data = json.loads((STORED / "format-1" / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(data | change))
    with pytest.raises(ValueError, match=message):
        load_result(tmp_path)


@pytest.mark.slow
def test_learning_curves_compile_their_receiver_once():
    link = {
        "receiver": "rx-only",
        "blocks": 3,
        "warmup_blocks": 0,
        "fft_size": 8,
        "cyclic_prefix": 8,
    }
    counter, compensators = Counter(), []
    for number, (snr_db, irr_db) in enumerate([(10, 15), (20, 15), (20, 25)]):
        plan = plan_point(Settings(**link, snr_db=snr_db, rx_irr_db=irr_db))
        counter.describe(number, plan.job, 2)
        counter.track(1, 0, 2, number)
        compensators.append(counter.stages.built[plan.spec.detect.layers][0])
    assert all(each is compensators[0] for each in compensators)
    assert not tf or compensators[0]._history.experimental_get_tracing_count() == 1
