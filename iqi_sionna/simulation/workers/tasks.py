"""The work that is sent to a worker, and what comes back: some batches of one group's frames."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend import TENSORFLOW, backend_name, load_backend
from iqi_sionna.backend.devices import inspect_machine, on_device
from iqi_sionna.plugins.serialisation import Packed, unpack
from iqi_sionna.simulation.counting.memory import Budget, MemoryMeter
from iqi_sionna.simulation.counting.seeding import EXCLUSIVE
from iqi_sionna.simulation.planning.plan import Job
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.simulation.workers import compile_cache
from iqi_sionna.spec.revisions import COUNTS_VERSION


class Task(NamedTuple):
    run: str
    receivers: Packed
    seed: int
    device: str
    # `None` on a cluster, whose workers are not ours to size or restart.
    budget: Budget | None
    # By the number of their point.
    jobs: dict[int, Job]
    batch_size: int = 0
    # With none, the points are only described.
    batches: range = range(0)
    # A point that no worker may leave for lack of room, so that every round finishes one.
    required: int | None = None
    counts_version: int = COUNTS_VERSION


class Outcome(NamedTuple):
    # Of the task's points, those that the worker had room for.
    infos: dict[int, LinkInfo]
    # What `Counter.count` gave for each batch.
    counts: list[NDArray[Any]]
    warnings: list[str]
    seconds: float
    threads: int


class OutOfMemoryError(Exception):
    """The device had no room for a task. Its argument has the numbers of the points."""


@dataclass
class _Run:
    """What a worker keeps between the tasks of a run."""

    meter: MemoryMeter
    counter: Any
    warnings: list[str] = field(default_factory=list)


# Only the latest runs are kept, so that a long-lived worker does not fill up.
_KEPT_RUNS = 4
_runs: dict[str, _Run] = {}


def perform(task: Task) -> Outcome:
    """Run a task's batches, side by side as far as cores and memory allow."""
    if task.counts_version != COUNTS_VERSION:
        raise ValueError("a worker has another release of iqi-sionna: install the same everywhere")
    try:
        return _perform(task)
    except load_backend().DeviceError as error:
        if load_backend().is_out_of_memory(error):
            raise OutOfMemoryError(list(task.jobs)) from None
        # The cache holds no code of a GPU.
        if compile_cache.is_in_use() and task.device == "cpu":
            raise compile_cache.CacheFaultError from None
        raise


def _run_of(task: Task) -> _Run:
    if task.run not in _runs:
        inspect_machine(task.device)
        for old in list(_runs)[: 1 - _KEPT_RUNS]:
            forget(old)
        unpack(task.receivers)
        _runs[task.run] = _Run(meter := MemoryMeter(task.budget), _counter(meter))
    return _runs[task.run]


def _counter(meter: MemoryMeter) -> Any:
    """Importing either loads the backend. Only TensorFlow has the ready-made links."""
    if backend_name() == TENSORFLOW:
        from iqi_sionna.simulation.counting.counter import Counter

        return Counter(meter)
    from iqi_sionna.simulation.counting.call_counter import CallCounter

    return CallCounter()


def _perform(task: Task) -> Outcome:
    with EXCLUSIVE, on_device(task.device), recorded(mute=True) as log:
        run, size = _run_of(task), task.batch_size
        prepared = {
            number: run.counter.prepare(number, job, size, must=number == task.required)
            if task.batches
            else run.counter.describe(number, job, size)
            for number, job in task.jobs.items()
        }
    run.warnings += log
    numbers = [number for number, info in prepared.items() if info is not None]

    def count(batch: int) -> NDArray[Any]:
        with on_device(task.device), recorded(mute=True) as log:
            counts = run.counter.count(task.seed, batch, size, numbers)
        run.warnings += log
        return counts

    start, threads = time.perf_counter(), 1 if task.device == "gpu" else run.meter.threads()
    with ThreadPoolExecutor(threads) as executor:
        counts = list(executor.map(count, task.batches)) if numbers else []
    infos = {number: run.counter.info(number) for number in numbers}
    run.warnings = list(dict.fromkeys(run.warnings))
    return Outcome(infos, counts, list(run.warnings), time.perf_counter() - start, threads)


def forget(run: str) -> None:
    """Free a run's compiled links."""
    _runs.pop(run, None)
