"""Runs whose compiled code passes the memory budget, and the processes that they use."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from iqi_sionna.simulation import Experiment, run, sizing, tasks
from iqi_sionna.simulation.child import Child
from iqi_sionna.simulation.groups import group_points
from iqi_sionna.simulation.results import Point
from iqi_sionna.simulation.shifts import plan_shifts
from iqi_sionna.simulation.workers import Resources


def shifts_of(sweep, **resources):
    plan = Experiment(link={"receiver": "wl", "channel": "itu-va"}, sweep=sweep).plan()
    points = [(Point(label=str(n), x=0, settings={}), each.settings) for n, each in enumerate(plan)]
    return plan_shifts(group_points(points), Resources(**resources))


def test_every_point_of_a_large_study_is_in_one_shift_that_fits():
    sweep = {"snr_db": [0, 9], "speed_kmh": [0, 50, 100], "coderate": "0.3:0.01:0.89"}
    shifts = shifts_of(sweep)
    labels = [int(p.label) for shift in shifts for part in shift.parts for p in part.points]
    assert sorted(labels) == list(range(2 * 3 * 60))
    assert all(sizing.BASE_BYTES + shift.code_bytes < 2e9 for shift in shifts)
    # No code is compiled twice: a shift takes its code rates at every speed.
    assert 2 < len(shifts) < 7
    assert all(len(shift.parts) == 3 for shift in shifts)
    assert len(shifts_of(sweep, memory_gb=8)) == 1
    assert len(shifts_of(sweep, scheduler="tcp://127.0.0.1:1")) == 1


def test_snrs_add_no_shifts():
    assert len(shifts_of({"snr_db": "0:0.1:40"})) == 1


def test_shifts_count_the_same_as_one_process_and_compile_nothing_here(monkeypatch):
    experiment = Experiment(
        link={"blocks": 8, "warmup_blocks": 0, "snr_db": 10},
        sweep={"rx_irr_db": [10, 20]},
        stop={"frames": 300},
    )
    whole = [point.tally for point in run(experiment).points]
    monkeypatch.setattr(sizing, "room_for_code", lambda *_: 0)
    monkeypatch.setattr(tasks, "_runs", seen := {})
    found = run(experiment, progress=lambda _: pytest.fail("compiled here") if seen else None)
    assert [point.tally for point in found.points] == whole
    assert whole[0] != whole[1]


def test_a_child_answers_side_by_side_and_passes_errors_on():
    with ThreadPoolExecutor(1) as thread, closing(Child()) as child:
        slow = thread.submit(child.call, time.sleep, 600)
        assert child.call(os.getpid) != os.getpid()
        assert child.call(os.write, 1, b"noise\n") == 6
        with pytest.raises(ValueError, match="invalid literal"):
            child.call(int, "x")
        os.kill(child.call(os.getpid), signal.SIGKILL)
        assert isinstance(slow.exception(), ChildProcessError)
        with pytest.raises(ChildProcessError, match="has died"):
            child.call(os.getpid)


def test_a_child_ends_when_its_parent_is_killed():
    program = (
        "import os, time; from iqi_sionna.simulation.child import Child; child = Child(); "
        "print(child.call(os.getpid), flush=True); child.call(time.sleep, 600)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        # The child holds the other end of the parent's stderr, which ends only when both have.
        assert parent.communicate(timeout=60)[1] == b""
