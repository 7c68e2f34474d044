"""Real Dask worker processes on loopback."""

import logging
import os
import signal
import socket

import pytest
from distributed import Client, LocalCluster

from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import Experiment, run, sweep, workers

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


@pytest.mark.slow
def test_local_workers_count_the_same_as_one_process(serial):
    assert [stopped for _, stopped in serial] == ["precision", "budget"]
    assert tallies(run(EXPERIMENT, workers=2, device="cpu")) == serial


def test_a_cluster_counts_the_same_though_a_worker_is_killed(serial):
    def compilations():
        from iqi_sionna.simulation import tasks

        stages = [
            s for shared in tasks._runs.values() for s in shared.values() if hasattr(s, "link")
        ]
        return [stage._run.experimental_get_tracing_count() for stage in stages]

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker(result):
            if not killed and result.points[1].frames > 2000:
                busy = [address for address, tasks in client.processing().items() if tasks]
                for address in busy[:1]:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

        address = cluster.scheduler_address
        assert tallies(run(EXPERIMENT, scheduler=address, progress=kill_a_busy_worker)) == serial
        (survivor,) = pids.keys() - killed
        assert client.run(compilations, workers=[survivor])[survivor] == [1] * 5

        link = DifferentialLink(num_blocks=2, tx_iqi="severe")
        settings = {"snr_db": 10, "frames": 600}
        assert tallies(sweep(link, scheduler=address, **settings)) == tallies(
            sweep(link, **settings)
        )


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match=r"scheduler: cannot reach tcp://127\.0\.0\.1"):
            run(EXPERIMENT, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")


def test_each_worker_gets_one_of_the_allowed_gpus(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,5,7")
    assert workers.visible_gpus(2, 3) == ["2", "5"]
    assert workers.visible_gpus(2, 0) == ["-1", "-1"]
    with pytest.raises(ValueError, match="each needs its own GPU"):
        workers.visible_gpus(4, 3)
