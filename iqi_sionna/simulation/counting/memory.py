"""Keeps a worker within its memory budget, by measuring what its compiled code has taken.

TensorFlow never frees compiled code. A worker that is full takes no more links, and those that are
left run in a fresh process when it has finished its own.
"""

import math
import warnings
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from iqi_sionna._support.heap import trim_heap
from iqi_sionna.backend.devices import num_cores

# Python, TensorFlow and the compiler's working memory.
BASE_BYTES = 1.1e9
# A fresh process with TensorFlow. What a program holds beyond this is not the run's.
FRESH_BYTES = 0.75e9
# What the largest link takes while it compiles, and the same for only another channel. Less
# restarts less often, and risks passing the budget. The difference lets a worker that is full
# still run its links on further channels.
LINK_BYTES, CHANNEL_BYTES = 0.35e9, 0.2e9
# The heap may keep freed memory up to this share of the budget. Less makes each batch fault it in.
KEPT_SHARE = 0.85


class Budget(NamedTuple):
    memory_gb: float
    # What the run's largest batch needs in the worker's memory.
    batch_bytes: float
    most_threads: int


def spare_bytes(memory_gb: float) -> float:
    """Return what the budget leaves for frames and compiled stages."""
    return memory_gb * 1e9 - BASE_BYTES


def worker_budget(memory_gb: float, batch_bytes: float, workers: int) -> Budget:
    """Return each local worker's budget, which is cut to what a container has."""
    share_gb = container_bytes() / workers / 1e9
    if share_gb < memory_gb:
        needed = (BASE_BYTES + batch_bytes) / 1e9
        warnings.warn(
            f"memory_gb: this container or job leaves each of {workers} workers {share_gb:.2f} GB, "
            f"so that is their budget. A worker with one batch needs about {needed:.2f} GB",
            RuntimeWarning,
            stacklevel=1,
        )
    # One thread more than cores keeps them busy while a batch waits for Python's lock.
    cores = num_cores() // workers
    return Budget(min(memory_gb, share_gb), batch_bytes, cores + 1 if cores > 1 else 1)


def container_bytes(root: Path = Path("/")) -> float:
    """Return the lowest limit of this process's control groups, which Docker and Slurm set."""
    limits = [math.inf]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for folder in (Path(group[1:]), *Path(group[1:]).parents):
                with suppress(OSError, ValueError):
                    limits.append(
                        int((root / "sys/fs/cgroup" / controllers / folder / file).read_text())
                    )
    return min(limits)


class MemoryMeter:
    """What one run holds in this process."""

    def __init__(self, budget: Budget | None) -> None:
        self._budget = budget
        self._earlier = max(_resident_bytes() - FRESH_BYTES, 0)
        self._held = 0.0

    def has_room(self, only_channel: bool) -> bool:
        """Tell whether more code fits."""
        if self._budget is None:
            return True
        memory_gb, batch, most_threads = self._budget
        # Threads may take up to half of the room, as restarts would cost more than they gain.
        batches = max(batch, min(most_threads * batch, spare_bytes(memory_gb) / 2))
        return self._free() >= batches + (CHANNEL_BYTES if only_channel else LINK_BYTES)

    def note_compilation(self) -> None:
        """Measure again."""
        self._held = _resident_bytes() - self._earlier

    def give_back(self) -> None:
        """Near the budget, free what the heap keeps of earlier batches, which had other sizes."""
        held = psutil.Process().memory_info().rss - self._earlier
        if self._budget and held > KEPT_SHARE * self._budget.memory_gb * 1e9:
            trim_heap()

    def threads(self) -> int:
        """Return how many batches can run side by side."""
        if self._budget is None:
            return 1
        fitting = math.floor((self._free() - CHANNEL_BYTES) / self._budget.batch_bytes)
        return max(1, min(self._budget.most_threads, fitting))

    def _free(self) -> float:
        assert self._budget is not None
        return self._budget.memory_gb * 1e9 - max(self._held, FRESH_BYTES)


def _resident_bytes() -> int:
    trim_heap()
    return psutil.Process().memory_info().rss
