"""The work that travels to a worker, and what comes back.

A task is some batches of one group's frames. Batches are numbered from zero, and a batch's random
stream depends on the seed and its number alone, so it gives the same counts wherever it runs.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.tensorflow import load_tensorflow
from iqi_sionna._support.warnings import recorded
from iqi_sionna.simulation.execution import compile_cache
from iqi_sionna.simulation.execution.devices import inspect_machine, on_device
from iqi_sionna.simulation.execution.memory import Budget, MemoryMeter
from iqi_sionna.simulation.output.results import COUNTS_VERSION, Facts

# Sionna has one random generator for the process, and Keras cannot trace in two threads at once.
EXCLUSIVE = threading.RLock()


class Counter(Protocol):
    """Counts the errors of a group's points, which it knows by their index."""

    def prepare(self, point: int, batch_size: int, meter: MemoryMeter, must: bool) -> Facts | None:
        """Build and compile a point. Unless it `must`, give `None` if its code has no room."""

    def count(self, seed: int, batch: int, batch_size: int, points: Sequence[int]) -> NDArray[Any]:
        """`[point, row, frame]`, with the rows that `Tally.plus` takes."""


# Makes a group's counter, given the compiled stages that the groups of a run share.
MakeCounter = Callable[[dict[Any, Any]], Counter]


class Task(NamedTuple):
    run: str
    group: int
    make_counter: MakeCounter
    points: list[int]
    # A point that no worker may leave for lack of room, so that every round finishes one.
    required: int | None
    batches: range
    batch_size: int
    seed: int
    device: str
    # `None` on a cluster, whose workers are not ours to size or restart.
    budget: Budget | None
    counts_version: int = COUNTS_VERSION


class Outcome(NamedTuple):
    # Of the task's points, those that the worker had room for.
    facts: dict[int, Facts]
    # What `Counter.count` gave for each batch.
    counts: list[NDArray[Any]]
    warnings: list[str]
    seconds: float
    threads: int


@dataclass
class _Run:
    """What a worker keeps between the tasks of a run."""

    meter: MemoryMeter
    stages: dict[Any, Any] = field(default_factory=dict)
    counters: dict[int, Counter] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


# Only the latest runs are kept, so that a long-lived worker does not fill up.
_KEPT_RUNS = 4
_runs: dict[str, _Run] = {}


def perform(task: Task) -> Outcome:
    """Run a task's batches, side by side as far as cores and memory allow."""
    if task.counts_version != COUNTS_VERSION:
        raise ValueError("a worker has another release of iqi-sionna: install the same everywhere")
    try:
        return _perform(task, _run_of(task))
    except load_tensorflow().errors.ResourceExhaustedError:
        raise ValueError(
            f"memory_gb: the device has no room for a batch of {task.batch_size}. Lower it"
        ) from None
    except load_tensorflow().errors.OpError:
        if compile_cache.is_in_use():
            raise compile_cache.CacheFaultError from None
        raise


def _run_of(task: Task) -> _Run:
    with EXCLUSIVE:
        if task.run not in _runs:
            inspect_machine(task.device)
            for old in list(_runs)[: 1 - _KEPT_RUNS]:
                forget(old)
            _runs[task.run] = _Run(MemoryMeter(task.budget))
        return _runs[task.run]


def _perform(task: Task, run: _Run) -> Outcome:
    with EXCLUSIVE, on_device(task.device), recorded(mute=True) as log:
        if task.group not in run.counters:
            run.counters[task.group] = task.make_counter(run.stages)
        counter = run.counters[task.group]
        prepared = {
            i: counter.prepare(i, task.batch_size, run.meter, must=i == task.required)
            for i in task.points
        }
    run.warnings += log
    facts = {index: each for index, each in prepared.items() if each is not None}

    def count(batch: int) -> NDArray[Any]:
        with on_device(task.device), recorded(mute=True) as log:
            counts = counter.count(task.seed, batch, task.batch_size, list(facts))
        run.warnings += log
        return counts

    start, threads = time.perf_counter(), 1 if task.device == "gpu" else run.meter.threads()
    with ThreadPoolExecutor(threads) as executor:
        counts = list(executor.map(count, task.batches)) if facts else []
    run.warnings = list(dict.fromkeys(run.warnings))
    return Outcome(facts, counts, list(run.warnings), time.perf_counter() - start, threads)


def forget(run: str) -> None:
    """Free a run's compiled links."""
    _runs.pop(run, None)


def _stream_words(seed: int, batch: int) -> NDArray[np.int64]:
    # TensorFlow takes a small seed as a counter, so neighbouring seeds would overlap.
    words = np.random.SeedSequence(seed, spawn_key=(batch,)).generate_state(4, np.uint64) >> 1
    return words.astype(np.int64)


def stream_state(seed: int, batch: int) -> NDArray[np.int64]:
    """The state of TensorFlow's generator at which a batch starts."""
    return _stream_words(seed, batch)[:3]


def start_stream(seed: int, batch: int) -> None:
    """Set Sionna's generators to the batch's own stream. Hold `EXCLUSIVE` while drawing from it."""
    from sionna.phy import config

    word = int(_stream_words(seed, batch)[3])
    config.py_rng.seed(word)
    config.np_rng.bit_generator.state = np.random.PCG64(word).state
    config.tf_rng.state.assign(stream_state(seed, batch))
