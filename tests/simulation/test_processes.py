"""Runs whose compiled code passes the memory budget, and the processes that they use."""

import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

from iqi_sionna.backend.devices import Machine
from iqi_sionna.simulation import Experiment, rounds, run
from iqi_sionna.simulation.counting import memory
from iqi_sionna.simulation.counting.memory import Budget, MemoryMeter
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.workers import starting as workers
from iqi_sionna.simulation.workers.processes import fresh_process

EXPERIMENT = Experiment(
    link={"blocks": 8, "warmup_blocks": 0, "snr_db": 10},
    sweep={"rx_irr_db": [10, 20]},
    stop={"frames": 3000},
)


def test_a_worker_takes_links_then_only_channels_then_nothing(monkeypatch):
    resident = [5e9]
    monkeypatch.setattr(memory, "_resident_bytes", lambda: resident[0])
    meter, seen = MemoryMeter(Budget(memory_gb=2, batch_bytes=1e8, most_threads=4)), []
    for code in (0.1e9, 0.55e9, 0.9e9):
        resident[0] = 5e9 + code
        meter.note_compilation()
        seen.append((meter.has_room(False), meter.has_room(True), meter.threads()))
    assert seen == [(True, True, 4), (False, True, 4), (False, False, 1)]


@pytest.mark.long
def test_links_that_have_no_room_count_the_same_in_a_fresh_process(monkeypatch):
    # Links that differ only in their mixers would share their code.
    curves = [{"modulation": "qpsk"}, {"modulation": "8psk"}]
    link = {"blocks": 8, "warmup_blocks": 0, "snr_db": 10}
    study = Experiment(link=link, curve=curves, stop={"frames": 3000})
    whole = [point.tally for point in run(study, batch_size=256).points]
    here, open_pool = [], rounds.open_pool
    monkeypatch.setattr(rounds, "open_pool", lambda *a: here.append(a[2]) or open_pool(*a))
    monkeypatch.setattr(memory, "LINK_BYTES", 1e9)
    found = run(study, batch_size=256, memory_gb=1.2)
    assert [point.tally for point in found.points] == whole
    assert here == [True, False]
    assert whole[0] != whole[1]


@pytest.mark.long
def test_a_script_without_a_main_guard_runs_on_workers_and_survives_their_death(tmp_path):
    (tmp_path / "script.py").write_text(
        "import psutil\n"
        "from iqi_sionna.simulation import Experiment, run\n"
        "print('started', flush=True)\n"
        "killed = []\n"
        "def kill(result):\n"
        "    if result.points[0].frames and not killed:\n"
        "        children = psutil.Process().children()\n"
        "        killed.append(max(children, key=lambda child: child.memory_info().rss))\n"
        "        killed[0].kill()\n"
        f"experiment = Experiment(**{EXPERIMENT.model_dump()})\n"
        "result = run(experiment, workers=2, device='cpu', progress=kill)\n"
        "print([point.tally for point in result.points])\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    serial = [point.tally for point in run(EXPERIMENT).points]
    assert done.stdout.decode().splitlines() == ["started", str(serial)]


def test_several_gpus_get_a_process_each_that_sees_only_its_own_from_the_start(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5")
    monkeypatch.setattr(workers, "inspect_machine", lambda _: Machine("gpu", "two", 2, {}))
    with workers.open_pool(Resources(), is_portable=True, start_here=True) as pool:
        # This is the environment that the process was started with.
        found = [each.submit(lambda: psutil.Process().environ()) for each in pool._tasks]
        assert [each.result()["CUDA_VISIBLE_DEVICES"] for each in found] == ["2", "5"]
    assert workers.visible_gpus(2, 0) == ["-1", "-1"]
    with pytest.raises(ValueError, match="each needs its own GPU"):
        workers.visible_gpus(4, 3)


@pytest.mark.parametrize("has_masks", [True, False])
def test_a_process_ignores_ctrl_c_and_ends_with_its_context(monkeypatch, has_masks):
    if not has_masks:
        monkeypatch.delattr(signal, "pthread_sigmask")
        monkeypatch.setattr("loky.backend.resource_tracker._HAVE_SIGMASK", False)
        monkeypatch.setattr("multiprocessing.resource_tracker._HAVE_SIGMASK", False)
    with fresh_process({}) as process:
        os.kill(pid := process.submit(os.getpid).result(), signal.SIGINT)
        assert process.submit(os.getpid).result() == pid
        process.submit(time.sleep, 600)
    assert not psutil.pid_exists(pid)


def test_a_process_ends_without_a_word_when_its_calls_were_cancelled(caplog):
    with fresh_process({}) as process:
        # One call runs and three fill loky's queue, so that any further one stays with it.
        futures, deadline = [], time.monotonic() + 60
        while len(futures) < 5 or (not futures[3].running() and time.monotonic() < deadline):
            futures.append(process.submit(time.sleep, 600))
            time.sleep(0.05)
        for future in futures:
            future.cancel()
    assert all(future.done() for future in futures)
    assert caplog.text == ""


def test_a_process_keeps_what_it_has_compiled():
    def grow():
        sys.kept = b"x" * 400_000_000
        time.sleep(1.1)

    with fresh_process({}) as process:
        pid = process.submit(os.getpid).result()
        process.submit(grow).result()
        assert process.submit(os.getpid).result() == pid


def test_a_process_ends_without_a_word_when_its_parent_is_killed():
    program = (
        "import os, time; from iqi_sionna.simulation.workers.processes import fresh_process\n"
        "with fresh_process({}) as child:\n"
        "    print(child.submit(os.getpid).result(), flush=True)\n"
        "    child.submit(time.sleep, 600).result()"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], **pipes) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        # The child holds the other end of the parent's stderr, which ends only when both have.
        assert parent.communicate(timeout=60)[1] == b""
