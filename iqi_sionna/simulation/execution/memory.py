"""Keeps a worker within its memory budget, by measuring what its compiled code has taken.

TensorFlow never frees compiled code. A worker that is full takes no more links, and those that are
left run in a fresh process when it has finished its own.
"""

import ctypes
import math
import platform
from typing import NamedTuple

import psutil

from iqi_sionna.simulation.execution.sizing import spare_bytes

# A fresh process with TensorFlow. What a program holds beyond this is not the run's.
FRESH_BYTES = 0.75e9
# What the largest link takes while it compiles, and the same for only another channel. Less
# restarts less often, and risks passing the budget. The difference lets a worker that is full
# still run its links on further channels.
LINK_BYTES, CHANNEL_BYTES = 0.35e9, 0.2e9


class Budget(NamedTuple):
    memory_gb: float
    # What the run's largest batch needs in the worker's memory.
    batch_bytes: float
    most_threads: int


class MemoryMeter:
    """What one run holds in this process."""

    def __init__(self, budget: Budget | None) -> None:
        self._budget = budget
        self._earlier = max(_resident_bytes() - FRESH_BYTES, 0)
        self._held = 0.0

    def has_room(self, only_channel: bool) -> bool:
        """Whether more code fits."""
        if self._budget is None:
            return True
        memory_gb, batch, most_threads = self._budget
        # Threads may take up to half of the room, as restarts would cost more than they gain.
        batches = max(batch, min(most_threads * batch, spare_bytes(memory_gb) / 2))
        return self._free() >= batches + (CHANNEL_BYTES if only_channel else LINK_BYTES)

    def note_compilation(self) -> None:
        """Measure again."""
        self._held = _resident_bytes() - self._earlier

    def threads(self) -> int:
        """How many batches can run side by side."""
        if self._budget is None:
            return 1
        fitting = math.floor((self._free() - CHANNEL_BYTES) / self._budget.batch_bytes)
        return max(1, min(self._budget.most_threads, fitting))

    def _free(self) -> float:
        assert self._budget is not None
        return self._budget.memory_gb * 1e9 - max(self._held, FRESH_BYTES)


def _resident_bytes() -> int:
    # glibc would keep what the compiler has freed, once for each thread.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss
