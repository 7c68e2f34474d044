"""The work that travels to a thread or a worker, and what comes back.

A unit is one batch of frames, numbered from zero. Its random stream depends on the seed and its
number alone, so it gives the same counts wherever and whenever it runs.
"""

import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._checks import ModelWarning
from iqi_sionna.simulation.devices import inspect_machine, load_tensorflow
from iqi_sionna.simulation.results import COUNTS_VERSION, Facts

# Sionna has one random generator for the process, and Keras cannot trace in two threads at once.
EXCLUSIVE = threading.RLock()


class Engine(Protocol):
    """Compiled links for points that share their frames."""

    facts: list[Facts]

    def count(self, seed: int, unit: int, batch_size: int, points: Sequence[int]) -> NDArray[Any]:
        """Bit errors and block errors, `[point, 2, frame]`."""


# Builds an engine, given a dictionary that the engines of a run share.
Start = Callable[[dict[Any, Any]], Engine]


class Job(NamedTuple):
    """One engine of a run."""

    start: Start
    number: int


class Task(NamedTuple):
    run: str
    job: Job
    device: str
    seed: int
    batch_size: int
    units: range
    points: list[int]
    counts_version: int = COUNTS_VERSION


class Outcome(NamedTuple):
    facts: list[Facts]
    # `[unit, point, 2, frame]`.
    counts: NDArray[Any]
    warnings: list[str]
    seconds: float


# Only the latest runs keep their engines, so that a long-lived worker does not fill up.
_KEPT_RUNS = 4
_runs: dict[str, dict[Any, Any]] = {}


def perform(task: Task) -> Outcome:
    """Run a task's units. A process builds and compiles each job's links once."""
    if task.counts_version != COUNTS_VERSION:
        raise ValueError("a worker has another release of iqi-sionna: install the same everywhere")
    with EXCLUSIVE:
        if task.run not in _runs:
            inspect_machine(task.device)
            for old in list(_runs)[: 1 - _KEPT_RUNS]:
                forget(old)
        shared = _runs.setdefault(task.run, {})
    with on_device(task.device):
        with EXCLUSIVE:
            if task.job.number not in shared:
                with collected_doubts() as doubts:
                    shared[task.job.number] = task.job.start(shared), doubts
        engine, doubts = shared[task.job.number]
        start = time.perf_counter()
        try:
            counts = [engine.count(task.seed, u, task.batch_size, task.points) for u in task.units]
        except load_tensorflow().errors.ResourceExhaustedError:
            raise ValueError(
                f"memory_gb: the device has no room for a batch of {task.batch_size}. Lower it"
            ) from None
    return Outcome(engine.facts, np.stack(counts), doubts, time.perf_counter() - start)


def forget(run: str) -> None:
    """Free a run's compiled links."""
    _runs.pop(run, None)


def on_device(device: str) -> Any:
    """A context that keeps a CPU run off the GPU. TensorFlow prefers a GPU by itself."""
    return load_tensorflow().device("/CPU:0" if device == "cpu" else None)


@contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Turn each `ModelWarning` into text, which a worker can send back."""
    doubts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        yield doubts
    doubts += [str(each.message) for each in caught if each.category is ModelWarning]


def start_stream(seed: int, unit: int) -> None:
    """Set Sionna's generators to the unit's own stream. Hold `EXCLUSIVE` while drawing from it."""
    from sionna.phy import config

    # TensorFlow takes a small seed as a counter, so neighbouring seeds would overlap.
    words = np.random.SeedSequence(seed, spawn_key=(unit,)).generate_state(4, np.uint64) >> 1
    config.py_rng.seed(int(words[3]))
    config.np_rng.bit_generator.state = np.random.PCG64(int(words[3])).state
    config.tf_rng.state.assign(words[:3].astype(np.int64))
