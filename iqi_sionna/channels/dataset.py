"""One link's way through the snapshots of a `CIRDataset`, which all come before any repeats."""

import hashlib
import itertools
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sionna.phy.channel import CIRDataset

from iqi_sionna._support.generation import generation
from iqi_sionna.backend.tensors import DTYPES, Tensor, constant, to_numpy
from iqi_sionna.channels.batch import current_batch
from iqi_sionna.channels.internals import dataset_frames, serving
from iqi_sionna.channels.survey import FULL_SURVEY

# The largest dataset that a run holds in memory, and the time that it reads a long one for. More
# gives larger ones a seeded order; less spares memory, and the wait for an endless one.
MAX_HELD_BYTES, MAX_READ_SECONDS = 200_000_000, 2.0

Arrays = tuple[NDArray[Any], ...]
# Links share a dataset, and `training_data` draws in a thread of its own.
_LOCK = threading.RLock()


class DatasetReader:
    """A run's batches get a seeded order of the snapshots. Other draws follow the generator."""

    def __init__(self, dataset: CIRDataset) -> None:
        self._dataset, self._stream = dataset, self._passes()
        self._held: Arrays | None = None
        self._read_in: Any = None
        # The number of snapshots, once they are known to repeat.
        self.count: int | None = None

    def __call__(self, batch_size: int, *arguments: Any) -> tuple[Tensor, Tensor]:
        """What the dataset gives for the next `batch_size` frames."""
        with _LOCK:
            if (batch := current_batch.get()) and (held := self._all()):
                seed, number = batch
                order = np.random.default_rng(seed).permutation(len(held[0]))
                chosen = order[(number * batch_size + np.arange(batch_size)) % len(order)]
                a, tau = (part[chosen] for part in held)
            else:
                a, tau = self._stacked(list(itertools.islice(self._stream, batch_size)))
            with serving(self._dataset, *(constant(x, x.dtype.name) for x in (a, tau))):
                return self._dataset(batch_size, *arguments)

    def digest(self) -> str:
        """Of all snapshots, or nothing if they cannot be held."""
        with _LOCK:
            held = self._all()
        return hashlib.sha256(b"".join(map(np.ndarray.tobytes, held))).hexdigest() if held else ""

    def _all(self) -> Arrays | None:
        """Unless the dataset is large, endless, or new on each pass."""
        if self._read_in != generation():
            self._read_in, self._held = generation(), None
            frames, size, deadline = [], 0, time.monotonic() + MAX_READ_SECONDS
            for frame in self._one_pass():
                frames.append(frame)
                is_slow = len(frames) > FULL_SURVEY and time.monotonic() > deadline
                if (size := size + sum(x.nbytes for x in frame)) > MAX_HELD_BYTES or is_slow:
                    return None
            if _same(frames[0], next(self._one_pass())):
                self._held, self.count = self._stacked(frames), len(frames)
        return self._held

    def _passes(self) -> Iterator[Arrays]:
        start, length = None, 0
        while True:
            for index, frame in enumerate(self._one_pass()):
                if not index:
                    self.count = length if start and _same(start, frame) else self.count
                    start = frame
                length = index + 1
                yield frame

    def _one_pass(self) -> Iterator[Arrays]:
        dtypes = DTYPES[self._dataset.precision][::-1]
        frame = None
        for frame in dataset_frames(self._dataset):
            # A generator may fill one array again and again.
            yield tuple(map(np.array, map(to_numpy, frame), dtypes))
        if frame is None:
            raise ValueError("the dataset's generator gives no frames")

    @staticmethod
    def _stacked(frames: Sequence[Arrays]) -> Arrays:
        return tuple(np.stack(part) for part in zip(*frames, strict=True))


def _same(first: Arrays, second: Arrays) -> bool:
    return all(map(np.array_equal, first, second))
