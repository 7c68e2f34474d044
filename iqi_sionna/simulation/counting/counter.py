"""The one executor: it builds the link of each job, and counts its errors batch by batch."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.links import Link
from iqi_sionna.simulation.counting.called_link import CalledPoint, runs_its_pipeline
from iqi_sionna.simulation.counting.identity import identity
from iqi_sionna.simulation.counting.job import Batch, Job
from iqi_sionna.simulation.counting.link_info import link_info
from iqi_sionna.simulation.counting.memory import MemoryMeter
from iqi_sionna.simulation.counting.staged_link import SharedStages
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.spec.link_spec import LinkSpec

# A probe adds up a batch's frames in this many groups. More tell a smaller change; fewer keep
# `run.json` small.
PROBE_GROUPS = 8


class Counter:
    """It knows a run's points by their number."""

    def __init__(self, meter: MemoryMeter | None = None) -> None:
        self.stages = SharedStages(meter or MemoryMeter(None))
        self._points: dict[int, Any] = {}
        self._prepared: set[int] = set()
        self._links: dict[str, Any] = {}
        self._identities: dict[Hashable, dict[str, Any]] = {}
        self._probes: dict[Hashable, tuple[int, ...]] = {}

    def describe(self, number: int, job: Job, batch_size: int) -> None:
        """Build a point, without compiling it."""
        if number not in self._points:
            self._points[number] = self._point(job, batch_size)

    def prepare(self, number: int, job: Job, batch_size: int, must: bool = True) -> bool:
        """Build and compile a point. Unless it `must`, return `False` if its code has no room."""
        if number not in self._prepared:
            # Only an experiment's links can be left to another process.
            can_be_left = not must and job.name is None
            if can_be_left and not self.stages.has_room(job.make_link(), job, batch_size):
                return False
            self.describe(number, job, batch_size)
            if not isinstance(self._points[number], CalledPoint):
                self.stages.compile(self._points[number], batch_size)
            self._prepared.add(number)
        return True

    def probe(self, number: int, batch_size: int) -> None:
        """Note a prepared point's bit errors on one fixed batch, at its own SNR and at 0 dB."""
        point = self._points[number]

        def errors(of: Any) -> tuple[int, ...]:
            groups = np.arange(batch_size) % PROBE_GROUPS
            return tuple(map(int, np.bincount(groups, of.counts(Batch(0, 0, batch_size))[0])))

        if point.info.probe is None:
            # Two receivers differ most where they make the most errors.
            key = point.job.name or point.link, point.job.axis, point.job.has_deep_fades, batch_size
            if key not in self._probes:
                self._probes[key] = errors(self._point(point.job._replace(db=0.0), batch_size))
            probe = errors(point), self._probes[key]
            point.info = point.info.model_copy(update={"probe": probe})

    def info(self, number: int) -> LinkInfo:
        """Return what a point that is built says of itself, and what its frames have shown."""
        point = self._points[number]
        dataset = isinstance(point.link, Link) and point.link.pipeline.draw.sampler.dataset
        return point.info.model_copy(update={"snapshots": dataset.count}) if dataset else point.info

    def is_built_in(self, numbers: Sequence[int]) -> bool:
        """Tell whether these points run no code but this package's and Sionna's."""
        points = [self._points[number] for number in numbers]
        if any(isinstance(point, CalledPoint) for point in points):
            return False
        return all(step.stage.is_described() for point in points for step in point.steps)

    def count(self, seed: int, batch: int, batch_size: int, numbers: Sequence[int]) -> NDArray[Any]:
        """Return `[point, row, frame]`, with the rows that `ErrorCounts.plus` takes."""
        frames = Batch(seed, batch, batch_size)
        # In this order, the points that share a stage's output follow each other.
        ordered = sorted(numbers, key=lambda number: self._points[number].route)
        counts = {number: self._points[number].counts(frames) for number in ordered}
        return np.stack([counts[number] for number in numbers])

    def track(self, seed: int, batch: int, batch_size: int, number: int) -> Any:
        """Return the `Estimates` of an experiment's receiver, on the frames of `count`."""
        point = self._points[number]
        tracker = self.stages.built[self.stages.pipeline(point.link).spec.track]
        return point.tracked(Batch(seed, batch, batch_size), tracker)

    def _link(self, job: Job) -> Any:
        if job.name is None:
            return job.make_link()
        if job.name not in self._links:
            self._links[job.name] = job.make_link()
        return self._links[job.name]

    def _point(self, job: Job, batch_size: int) -> Any:
        link = self._link(job)
        if job.info:
            known = self._identity(link, None, job, batch_size) | {job.axis: job.db}
            return CalledPoint(job, link, job.info.model_copy(update=known))
        if isinstance(link, LinkSpec):
            spec, pipeline = link, self.stages.template(link, job)
            no_at_0_db = spec.no_at_0_db
        else:
            pipeline = link.follow_channel()
            spec, no_at_0_db = pipeline.spec, link.ebno_to_no(0.0)
        info = link_info(spec, pipeline.draw, job.axis, job.db, no_at_0_db)
        info = info.model_copy(update=self._identity(link, pipeline, job, batch_size))
        if isinstance(link, Link) and not runs_its_pipeline(link):
            return CalledPoint(job, link, info)
        return self.stages.point(job, link, info, spec, pipeline)

    def _identity(self, link: Any, pipeline: Any, job: Job, batch_size: int) -> dict[str, Any]:
        # An experiment's only custom part is its receiver.
        key = job.name or pipeline.detect, batch_size
        if key not in self._identities:
            self._identities[key] = identity(link, pipeline, job, batch_size)
        return self._identities[key]
