"""Runs ready-made links stage by stage, so that their points share frames and compiled code."""

from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna.backend.stream import Key, batch_key, next_key, start_stream
from iqi_sionna.backend.tensorflow.devices import fft_slots
from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.links.pipeline.pipeline import Builder, Pipeline
from iqi_sionna.links.pipeline.signal_path import SignalPath
from iqi_sionna.links.pipeline.stages import Draw
from iqi_sionna.links.pipeline.templates import Templates
from iqi_sionna.simulation.counting.job import EXCLUSIVE, Batch, Job
from iqi_sionna.simulation.counting.memory import MemoryMeter
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.spec.link_spec import LinkSpec


@dataclass(frozen=True)
class Step:
    """A stage with the values of one point. Points with equal steps share their output."""

    stage: Any
    values: list[Tensor] = field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, stage: Any, spec: Any, built: Builder) -> "Step":
        values = stage.values(spec, built)
        return cls(stage, values, b"".join(value.numpy().tobytes() for value in values))

    def __call__(self, *inputs: Any) -> Any:
        with fft_slots() if self.stage.has_ffts or self.stage.is_custom else nullcontext():
            return self.stage.run(*inputs, values=self.values)


class Steps(NamedTuple):
    draw: Step
    transmit: Step
    receive: Step
    detect: Step
    score: Step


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
        return np.asarray(counts) if weights is None else np.vstack([counts, weights])

    def _path(self, batch: Batch) -> SignalPath:
        return SignalPath(
            transmit=partial(batch.once, self.route[:2], self.steps.transmit),
            receive=partial(batch.once, self.route[:3], self.steps.receive),
            detect=self.steps.detect,
            is_blind=self.steps.detect.stage.is_blind,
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
        return tf.constant(self.info.no, self.dtype)


class SharedStages:
    """The stages of a run in one process. Each is built and compiled once."""

    def __init__(self, meter: MemoryMeter) -> None:
        self.built, self._meter, self._templates = Builder(), meter, Templates()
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
        return self.pipeline(self._templates.of(spec, job.has_deep_fades))

    def point(
        self, job: Job, link: Any, info: LinkInfo, spec: LinkSpec, pipeline: Pipeline
    ) -> StagedPoint:
        """Return the point, with an equal stage of an earlier link in place of each of its own."""
        stages: Any = pipeline.stages
        if pipeline.built is not self.built:
            slices = self._templates.of(spec, job.has_deep_fades).stages
            keys = zip(slices, (stage.key() for stage in stages), strict=True)
            stages = map(self.built.setdefault, keys, stages)
        both = zip(stages, spec.stages, strict=True)
        steps = Steps(*(Step.of(stage, each, pipeline.built) for stage, each in both))
        # Deep fades suit one noise variance, so only the points that have it share them.
        frames = steps.draw, info.no if job.has_deep_fades else None
        legs = frames, steps.transmit, (steps.receive, info.no)
        route = tuple(self._routes.setdefault(leg, len(self._routes)) for leg in legs)
        return StagedPoint(job, link, info, steps, pipeline.dtype, route)

    def has_room(self, spec: LinkSpec, job: Job, batch_size: int) -> bool:
        """Tell whether the code that this description still needs fits the memory budget."""
        draw, *others = map(self.built.get, self._templates.of(spec, job.has_deep_fades).stages)
        is_compiled = ((draw, *others), batch_size, job.has_deep_fades) in self._compiled
        return is_compiled or self._meter.has_room(only_channel=None not in others)

    def compile(self, point: StagedPoint, batch_size: int) -> None:
        """XLA compiles on the first run, which must not share the process with another."""
        code = tuple(step.stage for step in point.steps), batch_size, point.job.has_deep_fades
        if code not in self._compiled:
            point.counts(Batch(0, 0, batch_size))
            self._compiled.add(code)
            self._meter.note_compilation()
