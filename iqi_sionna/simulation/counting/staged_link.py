"""Runs ready-made links stage by stage, so that their points share frames and compiled code."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.exclusive import EXCLUSIVE
from iqi_sionna.backend.stream import Key, batch_key, next_key, start_stream
from iqi_sionna.backend.tensors import Tensor, constant, to_numpy
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.links.pipeline.builder import Builder
from iqi_sionna.links.pipeline.draw import Draw
from iqi_sionna.links.pipeline.kept import TEMPLATES
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.links.pipeline.signal_path import SignalPath
from iqi_sionna.links.pipeline.steps import Steps
from iqi_sionna.simulation.counting.job import Batch, Job
from iqi_sionna.simulation.counting.memory import MemoryMeter
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.spec.link_spec import LinkSpec


@dataclass
class StagedPoint:
    """A point that runs through the stages of a pipeline."""

    job: Job
    link: Any
    info: LinkInfo
    steps: Steps
    dtype: str
    # Numbers for its frames, its sent signal and its received one. Points share what they begin
    # their routes with.
    route: tuple[int, ...]

    def counts(self, batch: Batch) -> NDArray[Any]:
        """Return the bit errors, the block errors and any weights, `[row, frame]`."""
        if not any(step.stage.is_stateful for step in self.steps):
            return self._counts(batch)
        # A part with a state or a generator of its own needs its frames in order, and alone.
        with EXCLUSIVE:
            start_stream(batch.seed, batch.number)
            return self._counts(Batch(batch.seed, batch.number, batch.size))

    def tracked(self, batch: Batch, tracker: Any) -> Any:
        """Return what `tracker` makes of the frames that `counts` would have."""
        draw, key, _ = self._draw(batch)
        return self._path(batch)._replace(receive=tracker).received(draw, self._no, key)

    def _counts(self, batch: Batch) -> NDArray[Any]:
        draw, key, weights = batch.once(self.route[:1], self._draw, batch)
        counts = self.steps.score(draw.bits, self._path(batch).detected(draw, self._no, key))
        return np.vstack([to_numpy(x) for x in (counts, weights) if x is not None])

    def _path(self, batch: Batch) -> SignalPath:
        return self.steps.path._replace(
            transmit=partial(batch.once, self.route[:2], self.steps.transmit),
            receive=partial(batch.once, self.route[:3], self.steps.receive),
        )

    def _draw(self, batch: Batch) -> tuple[Draw, Key, Tensor | None]:
        stage, paths, weights = self.steps.draw.stage, None, None
        if stage.sampler.compiles:
            key = batch_key(batch.seed, batch.number)
        else:
            with EXCLUSIVE, as_batch(batch.seed, batch.number):
                start_stream(batch.seed, batch.number)
                key, paths = next_key(), stage.outside_xla(batch.size)
        if self.job.has_deep_fades:
            paths, weights = stage.deep_fades(batch.size, self.info.no, key)
        return self.steps.draw(batch.size, paths, key), key, weights

    @cached_property
    def _no(self) -> Tensor:
        return constant(self.info.no, self.dtype)


class SharedStages:
    """The stages of a run in one process: those that the process keeps, and the run's own."""

    def __init__(self, meter: MemoryMeter) -> None:
        self.built, self._meter = Builder(), meter
        # Without this it builds all stages from `built`, into which a study may put its own parts.
        self.takes_kept = True
        self._pipelines: dict[LinkSpec, Pipeline] = {}
        self._compiled: set[Hashable] = set()
        self._routes: dict[Hashable, int] = {}

    def pipeline(self, spec: LinkSpec) -> Pipeline:
        """Return the pipeline of this very description."""
        if spec not in self._pipelines:
            self._pipelines[spec] = Pipeline(spec, self.built)
        return self._pipelines[spec]

    def template(self, spec: LinkSpec, job: Job) -> Pipeline:
        """Return the pipeline whose stages serve this description, given its values."""
        template = TEMPLATES.of(spec, job.has_deep_fades)
        if template not in self._pipelines:
            self._pipelines[template] = Pipeline(template, self.built, self.takes_kept)
        return self._pipelines[template]

    def point(
        self, job: Job, link: Any, info: LinkInfo, spec: LinkSpec, pipeline: Pipeline
    ) -> StagedPoint:
        """Return the point, with an equal stage of an earlier link in place of each of its own."""
        stages: Any = pipeline.stages
        if pipeline.built is not self.built:
            slices = TEMPLATES.of(spec, job.has_deep_fades).stages
            stages = pipeline.serving_stages(job.has_deep_fades)
            keys = zip(slices, (stage.key() for stage in stages), strict=True)
            stages = map(self.built.setdefault, keys, stages)
        steps = Steps.of(stages, spec, pipeline.built)
        # Deep fades suit one noise variance, so only the points that have it share them.
        frames = steps.draw.key(), info.no if job.has_deep_fades else None
        legs = frames, steps.transmit.key(), (steps.receive.key(), info.no)
        route = tuple(self._routes.setdefault(leg, len(self._routes)) for leg in legs)
        return StagedPoint(job, link, info, steps, pipeline.dtype, route)

    def has_room(self, spec: LinkSpec, job: Job, batch_size: int) -> bool:
        """Tell whether the code that this description still needs fits the memory budget."""
        template = TEMPLATES.of(spec, job.has_deep_fades)
        draw = self.built.get(template.draw)
        others = [self.built.get(each) for each in template.surveyed_by(draw).stages[1:]]
        is_compiled = ((draw, *others), batch_size, job.has_deep_fades) in self._compiled
        return is_compiled or self._meter.has_room(only_channel=None not in others)

    def compile(self, point: StagedPoint, batch_size: int) -> None:
        """XLA compiles on the first run, which must not share the process with another."""
        code = tuple(step.stage for step in point.steps), batch_size, point.job.has_deep_fades
        if code not in self._compiled:
            point.counts(Batch(0, 0, batch_size))
            self._compiled.add(code)
            self._meter.note_compilation()
