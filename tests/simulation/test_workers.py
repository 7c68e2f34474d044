"""Real Dask worker processes on loopback."""

import logging
import os
import signal
import socket
import threading
from concurrent.futures import Future

import pytest
from distributed import Client, LocalCluster, Status
from sionna.phy import config

from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import Experiment, run, sweep
from iqi_sionna.simulation.workers import cluster

OPTIONS = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
EXPERIMENT = Experiment(
    link={"blocks": 8, "warmup_blocks": 0, "rx_iqi": "moderate"},
    sweep={"snr_db": [5, 25]},
    stop={"precision": 0.008, "max_frames": 20_000},
)


def tallies(result):
    return [(point.tally, point.stopped) for point in result.points]


@pytest.fixture(scope="module")
def serial():
    return tallies(run(EXPERIMENT))


@pytest.mark.long
def test_a_cluster_counts_the_same_though_a_worker_is_killed(serial):
    assert [stopped for _, stopped in serial] == ["precision", "budget"]

    def compilations():
        from iqi_sionna.simulation.workers import tasks

        parts = [
            part for each in tasks._runs.values() for part in each.counter.stages.built.values()
        ]
        programs = [part.compiled for part in parts if hasattr(part, "compiled")]
        return [program.experimental_get_tracing_count() for program in programs]

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **OPTIONS) as local,
        Client(local, set_as_default=False) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker(result):
            if not killed and result.points[1].frames > 2000:
                busy = [address for address, tasks in client.processing().items() if tasks]
                for address in busy[:1]:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

        address = local.scheduler_address
        assert tallies(run(EXPERIMENT, scheduler=address, progress=kill_a_busy_worker)) == serial
        (survivor,) = pids.keys() - killed
        assert client.run(compilations, workers=[survivor])[survivor] == [1] * 5

        link = DifferentialLink(num_blocks=2, tx_iqi="severe")
        settings = {"snr_db": 10, "frames": 600}
        assert tallies(sweep(link, scheduler=address, **settings)) == tallies(
            sweep(link, **settings)
        )


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match=r"scheduler: cannot reach tcp://127\.0\.0\.1"):
            run(EXPERIMENT, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


@pytest.fixture
def impatient(monkeypatch):
    for name, seconds in (("POLL", 0.1), ("FIRST_NOTICE", 0.3), ("PAUSED", 2.5)):
        monkeypatch.setattr(cluster, f"{name}_SECONDS", seconds)


def small_cluster(workers):
    options = {**OPTIONS, "processes": False, "protocol": "tcp://", "memory_limit": 0}
    return LocalCluster(n_workers=workers, threads_per_worker=1, **options)


def pause(worker):
    worker.loop.add_callback(setattr, worker, "status", Status.paused)


def coin(batch_size, ebno_db):
    return config.np_rng.integers(2, size=(2, batch_size, 8))


def flip_coins(local=None, **options):
    address = local and local.scheduler_address
    return sweep(lambda: coin, ebno_db=0, frames=400, batch_size=2, scheduler=address, **options)


@pytest.mark.slow
def test_a_run_without_a_worker_says_so_and_goes_on_when_one_comes(impatient):
    with small_cluster(0) as local, pytest.warns(RuntimeWarning, match="no working worker"):
        threading.Timer(1.5, local.scale, [1]).start()
        assert tallies(flip_coins(local)) == tallies(flip_coins())


@pytest.mark.slow
def test_a_paused_worker_loses_its_tasks_and_the_last_one_ends_the_run(impatient):
    with small_cluster(2) as local:
        first, second = local.workers.values()

        def pausing(worker):
            return lambda result: pause(worker) if result.points[0].frames > 20 else None

        assert tallies(flip_coins(local, progress=pausing(first))) == tallies(flip_coins())
        with (
            pytest.warns(RuntimeWarning, match="paused them"),
            pytest.raises(ChildProcessError, match="--memory-limit 0"),
        ):
            flip_coins(local, progress=pausing(second))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the code of .* cannot be traced")
def test_the_check_of_saved_parts_goes_to_another_worker_if_its_own_is_paused(
    impatient, tmp_path, monkeypatch
):
    flip_coins(out=tmp_path)
    submit, lost = cluster.ClusterPool.submit, []
    with small_cluster(2) as local:

        def losing_the_first(pool, task):
            if lost:
                return submit(pool, task)
            lost.append(task)
            pause(next(iter(local.workers.values())))
            return Future()

        monkeypatch.setattr(cluster.ClusterPool, "submit", losing_the_first)
        assert tallies(flip_coins(local, out=tmp_path)) == tallies(flip_coins())
    assert not lost[0].batches
