"""Counts the errors of links that are known only by calling them. It runs on any backend."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import to_numpy
from iqi_sionna.links.coding.error_counts import count_errors
from iqi_sionna.simulation.counting.part_identities import PartIdentities
from iqi_sionna.simulation.counting.whole_link import call_link
from iqi_sionna.simulation.planning.plan import Job
from iqi_sionna.simulation.results.points import LinkInfo


@dataclass
class CalledPoint:
    job: Job
    link: Any
    info: LinkInfo

    def counts(self, seed: int, batch: int, batch_size: int) -> NDArray[Any]:
        """Bit errors and block errors, `[2, frame]`."""
        bits, estimate = call_link(self.link, seed, batch, batch_size, self.job.axis, self.job.db)
        return to_numpy(count_errors(bits > 0, estimate > 0, self.info.blocks_per_frame))


class CallCounter:
    """It knows a run's points by their number."""

    def __init__(self) -> None:
        self._points: dict[int, Any] = {}
        self._links: dict[str, Any] = {}
        self._identity = PartIdentities()

    def describe(self, number: int, job: Job, batch_size: int) -> LinkInfo:
        """Build a point, without compiling it."""
        if number not in self._points:
            link = self._links[job.name] if job.name in self._links else job.make_link()
            if job.name is not None:
                self._links[job.name] = link
            self._points[number] = self._build(job, link, batch_size)
        return self._points[number].info

    def prepare(self, number: int, job: Job, batch_size: int, must: bool = True) -> LinkInfo | None:
        """Make a point ready for `count`."""
        return self.describe(number, job, batch_size)

    def info(self, number: int) -> LinkInfo:
        """That of a point that is built."""
        return self._points[number].info

    def count(self, seed: int, batch: int, batch_size: int, numbers: Sequence[int]) -> NDArray[Any]:
        """`[point, row, frame]`, with the rows that `ErrorCounts.plus` takes."""
        return np.stack([self._points[x].counts(seed, batch, batch_size) for x in numbers])

    def _build(self, job: Job, link: Any, batch_size: int) -> CalledPoint:
        assert job.info
        identity = self._identity(link, None, job, batch_size)
        return CalledPoint(job, link, job.info.model_copy(update=identity))
