"""The runner on a make-believe GPU: its batches, a lack of memory, and rounding that varies."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

from iqi_sionna import ModelWarning
from iqi_sionna.backend import devices
from iqi_sionna.backend.devices import Machine
from iqi_sionna.backend.tensorflow.devices import device_fault
from iqi_sionna.cli import main
from iqi_sionna.simulation import Experiment, load_result, rounds, run, self_check, sweep
from iqi_sionna.simulation.counting.counter import Counter
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.planning import sizing
from iqi_sionna.simulation.planning.experiment_plans import plan_point
from iqi_sionna.simulation.workers import starting as workers
from iqi_sionna.simulation.workers import tasks

LINK = {"blocks": 2, "warmup_blocks": 0, "fft_size": 8, "channel": "awgn", "snr_db": 3}


@pytest.fixture
def gpu(monkeypatch):
    """It has room for batches of `gpu.room` frames, and says that it has 6 MB."""
    card, count = SimpleNamespace(room=np.inf), Counter.count
    machine = Machine("gpu", "GPU (make-believe)", 1, {}, 6_000_000)
    monkeypatch.setattr(workers, "inspect_machine", lambda _: machine)
    monkeypatch.setattr("iqi_sionna.simulation.workers.tasks.inspect_machine", lambda _: machine)
    monkeypatch.setattr(rounds, "may_have_gpu", lambda *_: True)

    def count_within(self, seed, batch, batch_size, numbers):
        if batch_size > card.room:
            raise tf.errors.ResourceExhaustedError(None, None, "out of memory")
        return count(self, seed, batch, batch_size, numbers)

    monkeypatch.setattr(Counter, "count", count_within)
    return card


def default_batch(gpu_gb, memory_gb=2, **settings):
    plan = plan_point(Settings(**{"snr_db": 0, "warmup_blocks": 100, **settings}))
    size = sizing.batch_size_for(plan, [], Resources(memory_gb=memory_gb), gpu_gb * 1e9)
    assert size * plan.frame.gpu_bytes < gpu_gb * 1e9
    return size


def test_the_batch_follows_the_devices_memory_and_not_the_hosts():
    assert [default_batch(gb) for gb in (8, 16, 38, 40, 80)] == [1024, 2048, 4096, 4096, 8192]
    assert default_batch(16, memory_gb=1.2) == default_batch(16, memory_gb=100) == 2048
    assert default_batch(16, blocks=2, warmup_blocks=0) > 100_000
    assert default_batch(16, coderate=0.5, receiver="coherent", modulation="256qam") < 2048


def test_a_gpu_takes_a_batch_that_the_hosts_budget_would_refuse(gpu):
    study = Experiment(link=LINK, stop={"frames": 10})
    (point,) = run(study, batch_size=40_000, memory_gb=1.2).points
    assert point.batch_size == 40_000
    with pytest.raises(ValueError, match="raise memory_gb"):
        sizing.batch_size_for(
            plan_point(Settings(**LINK)), [], Resources(batch_size=40_000, memory_gb=1.2)
        )


@pytest.mark.slow
def test_out_of_memory_a_default_batch_is_halved_and_nothing_is_lost(gpu, scratch_folder):
    def study(frames):
        return Experiment(link=LINK, stop={"frames": frames})

    gpu.room = 100
    with pytest.raises(
        ValueError, match="no room for a batch of 128: run again with batch_size 64"
    ):
        run(study(128), "out", batch_size=128)
    with pytest.warns(ModelWarning, match="no room for a batch of 128, so some points"):
        (point,) = run(study(128), "out").points
    assert point.batch_size == 64
    assert point.tally == run(study(128), batch_size=64).points[0].tally
    gpu.room = 50
    with pytest.raises(ValueError, match=r"What was counted is saved.*with batch_size 32"):
        run(study(256), "out")
    assert load_result("out").points[0].tally == point.tally


def test_auto_passes_over_a_gpu_without_xla_and_says_so(monkeypatch):
    assert not device_fault("CPU")
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["metal"])
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda _: {})

    def without_xla(*_, **__):
        raise tf.errors.NotFoundError(None, None, "could not find registered platform")

    monkeypatch.setattr(tf, "function", without_xla)
    machine = devices.inspect_machine("auto")
    assert (machine.device, machine.num_gpus) == ("cpu", 0)
    assert "could not find registered platform. The CPU runs them" in machine.warnings[0]
    with pytest.raises(ValueError, match="XLA, which all links need, does not run on the GPU"):
        devices.inspect_machine("gpu")


@pytest.mark.filterwarnings("ignore:the code of .* cannot be traced")
def test_a_link_may_round_a_rare_decision_differently_and_still_resume(scratch_folder):
    def link(wrong):
        bits = np.zeros((4, 5000))
        return lambda batch_size, db: (bits, bits + (np.arange(5000) < wrong + float(db)))

    options = {"ebno_db": 0, "batch_size": 4, "out": "out"}
    sweep(link(2000), frames=4, **options)
    assert sweep(link(2001), frames=8, **options).points[0].frames == 8
    with pytest.raises(ValueError, match="the same frames now give other errors"):
        sweep(link(2004), frames=12, **options)


@pytest.mark.parametrize(("more_errors", "repeats"), [(1, True), (2000, False)])
def test_check_allows_a_gpu_its_rounding_but_not_other_frames(
    gpu, monkeypatch, more_errors, repeats
):
    monkeypatch.setattr(
        self_check, "CASES", {"differential": LINK | {"speed_kmh": 0, "blocks": 20}}
    )
    count = Counter.count

    def with_other_rounding(self, seed, batch, batch_size, numbers):
        counts = count(self, seed, batch, batch_size, numbers)
        counts[0, 0, 0] += more_errors * (numbers[0] % 2)
        return counts

    monkeypatch.setattr(Counter, "count", with_other_rounding)
    (finding,), _ = self_check.check(Resources(batch_size=1200))
    assert finding.repeats == repeats


def test_check_speed_prints_rates_batch_sizes_and_versions(monkeypatch, capsys):
    monkeypatch.setattr(self_check, "CASES", {})
    monkeypatch.setattr(self_check, "_SYNC", LINK | {"speed_kmh": 0})
    monkeypatch.setattr(self_check, "SECONDS", 0.2)
    with pytest.raises(SystemExit, match=r"^0$"):
        main(["check", "--speed", "--batch-size", "37"])
    text = capsys.readouterr().out
    _, size, frames, rate = next(x for x in text.splitlines() if "sync" in x).split()
    assert size == "37"
    assert float(frames.replace(",", "")) * 48 / 1e6 == pytest.approx(float(rate), abs=0.06)
    assert f"tensorflow {tf.__version__}" in text


@pytest.mark.parametrize(
    ("text", "raised"),
    [
        ("Failed to create cuFFT batched plan with scratch allocator", tasks.OutOfMemoryError),
        ("something else", tf.errors.InternalError),
    ],
)
def test_an_error_on_a_gpu_is_never_taken_for_a_damaged_cache(monkeypatch, text, raised):
    def fail(task):
        raise tf.errors.InternalError(None, None, text)

    monkeypatch.setattr(tasks, "_perform", fail)
    monkeypatch.setattr(tasks.compile_cache, "is_in_use", lambda: True)
    with pytest.raises(raised):
        tasks.perform(tasks.Task("run", {}, 1, "gpu", "single", {}, None, {}))


@pytest.mark.parametrize(("device", "visible"), [("cpu", "-1"), ("auto", None)])
def test_a_worker_for_the_cpu_sees_no_gpu(monkeypatch, device, visible):
    started = []

    @contextmanager
    def process(environment):
        started.append(environment.get("CUDA_VISIBLE_DEVICES"))
        with ThreadPoolExecutor(1) as thread:
            yield thread

    monkeypatch.setattr(workers, "fresh_process", process)
    with workers.open_pool(Resources(device=device), True, start_here=False):
        assert started == [visible]
