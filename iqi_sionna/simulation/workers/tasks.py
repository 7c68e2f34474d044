"""The work that is sent to a worker, and what comes back: some batches of one group's frames."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from numpy.typing import NDArray

from iqi_sionna._support.exclusive import EXCLUSIVE
from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend import load_backend
from iqi_sionna.backend.devices import inspect_machine, on_device
from iqi_sionna.plugins.serialisation import Packed, unpack
from iqi_sionna.simulation.counting.job import Job
from iqi_sionna.simulation.counting.memory import Budget, MemoryMeter
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.simulation.results.result import COUNTS_VERSION
from iqi_sionna.simulation.workers import compile_cache


class Task(NamedTuple):
    run: str
    receivers: Packed
    seed: int
    device: str
    # Sionna's, in the program that started the run.
    precision: str
    # Those of its thread, such as PyTorch's autocast.
    modes: dict[str, Any]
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
    """The device had no room for a task."""

    @property
    def numbers(self) -> set[int]:
        """Those of the task's points."""
        return self.args[0]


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
            raise OutOfMemoryError(set(task.jobs)) from None
        # The cache holds no code of a GPU.
        if compile_cache.is_in_use() and task.device == "cpu":
            raise compile_cache.CacheFaultError from None
        raise


def _run_of(task: Task) -> _Run:
    # These load the backend.
    from sionna.phy import config

    from iqi_sionna.simulation.counting.counter import Counter

    config.precision = task.precision
    if task.run not in _runs:
        inspect_machine(task.device)
        for old in list(_runs)[: 1 - _KEPT_RUNS]:
            forget(old)
        unpack(task.receivers)
        meter = MemoryMeter(task.budget)
        _runs[task.run] = _Run(meter, Counter(meter))
    return _runs[task.run]


def _prepare(counter: Any, task: Task, number: int) -> bool:
    """Get a point as far as the task needs it, and tell whether there was room for that."""
    job, size = task.jobs[number], task.batch_size
    if not (task.batches or job.wants_probe):
        counter.describe(number, job, size)
        return True
    has_room = counter.prepare(number, job, size, must=not task.batches or number == task.required)
    if has_room and job.wants_probe:
        counter.probe(number, size)
    return has_room


def _perform(task: Task) -> Outcome:
    backend = load_backend()
    with (
        EXCLUSIVE,
        on_device(task.device),
        backend.counting(task.modes),
        recorded(mute=True) as log,
    ):
        run, size = _run_of(task), task.batch_size
        numbers = [number for number in task.jobs if _prepare(run.counter, task, number)]
    run.warnings += log

    def count(batch: int) -> NDArray[Any]:
        with on_device(task.device), backend.counting(task.modes), recorded(mute=True) as log:
            counts = run.counter.count(task.seed, batch, size, numbers)
        run.warnings += log
        run.meter.give_back()
        return counts

    start, most = time.perf_counter(), 1 if task.device == "gpu" else run.meter.threads()
    sharing = backend.sharing_cores(most, run.counter.is_built_in(numbers))
    with sharing as threads, ThreadPoolExecutor(threads) as executor:
        counts = list(executor.map(count, task.batches)) if numbers else []
    infos = {number: run.counter.info(number) for number in numbers}
    run.warnings = list(dict.fromkeys(run.warnings))
    return Outcome(infos, counts, list(run.warnings), time.perf_counter() - start, threads)


def forget(run: str) -> None:
    """Free a run's compiled links."""
    _runs.pop(run, None)
