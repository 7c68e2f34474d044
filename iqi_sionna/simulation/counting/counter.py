"""Counts the errors of any points, stage by stage, so that they share frames and compiled code."""

import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna.backend.tensorflow.stream import reserve
from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.links.coding.chunks import split
from iqi_sionna.links.coding.error_counts import count_errors
from iqi_sionna.links.link import Link
from iqi_sionna.links.pipeline.pipeline import Builder, Pipeline
from iqi_sionna.links.pipeline.stage import Stage
from iqi_sionna.links.pipeline.stages import Draw, ImpulseResponses
from iqi_sionna.links.pipeline.templates import Templates
from iqi_sionna.simulation.counting.call_counter import CallCounter, CalledPoint
from iqi_sionna.simulation.counting.link_info import link_info
from iqi_sionna.simulation.counting.memory import MemoryMeter
from iqi_sionna.simulation.counting.seeding import EXCLUSIVE, start_stream, stream_state
from iqi_sionna.simulation.counting.whole_link import hard_decisions, runs_its_pipeline
from iqi_sionna.simulation.planning.plan import Job
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.spec.link_spec import LinkSpec


@cache
def fft_slots() -> AbstractContextManager[Any]:
    """Limits how many programs with an FFT run at once.

    On a CPU, XLA's FFT holds one thread of TensorFlow's pool and waits for the others. Once all of
    them are held, the process hangs. With a pool of one it does not wait.
    """
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    # TensorFlow counts the cores that it may run on, whatever a container's quota is.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = chosen or int(os.environ.get("TF_NUM_INTRAOP_THREADS") or 0) or cores or 1
    return nullcontext() if threads == 1 else threading.BoundedSemaphore(threads - 1)


@dataclass(frozen=True)
class _Step:
    """A stage with the values of one point. Points with equal steps share their output."""

    stage: Stage
    values: list[Tensor] = field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, stage: Stage, spec: Any, built: Builder) -> "_Step":
        values = stage.values(spec, built)
        return cls(stage, values, b"".join(value.numpy().tobytes() for value in values))

    def __call__(self, *inputs: Any) -> Any:
        with fft_slots() if self.stage.on_samples or self.stage.is_custom else nullcontext():
            return self.stage.run(*inputs, values=self.values)


@dataclass
class _Point(CalledPoint):
    # A link that has to be called is a pipeline of one stage, and has neither of these.
    pipeline: Any = None
    steps: tuple[_Step, ...] = ()
    # A `Link` cuts a large batch into pieces, and that shapes its random stream.
    piece_size: int | None = None
    is_compiled: bool = False

    @property
    def stages(self) -> tuple[Any, ...]:
        return tuple(step.stage for step in self.steps)

    @property
    def no(self) -> Tensor:
        return tf.constant(self.info.no, self.pipeline.dtype)

    @property
    def is_staged(self) -> bool:
        """A part with a state or a generator of its own needs its frames in order, and alone."""
        return bool(self.stages) and not any(stage.is_stateful for stage in self.stages)


class Counter(CallCounter):
    """Adds the ready-made links, which it runs stage by stage."""

    def __init__(self, meter: MemoryMeter | None = None) -> None:
        super().__init__()
        self.built, self._meter = Builder(), meter or MemoryMeter(None)
        self._compiled: set[Hashable] = set()
        self._templates = Templates()
        self._pipelines: dict[LinkSpec, Pipeline] = {}

    def info(self, number: int) -> LinkInfo:
        """That of a point that is built, with what its frames have shown since."""
        point = self._points[number]
        dataset = isinstance(point.link, Link) and point.link.pipeline.draw.sampler.dataset
        return point.info.model_copy(update={"snapshots": dataset.count}) if dataset else point.info

    def prepare(self, number: int, job: Job, batch_size: int, must: bool = True) -> LinkInfo | None:
        """Build and compile a point. Unless it `must`, give `None` if its code has no room."""
        if number in self._points and self._points[number].is_compiled:
            return self._points[number].info
        # Only an experiment's links can be left to another process.
        if not must and job.name is None:
            template = self._templates.of(job.make_link(), job.has_deep_fades)
            stages = tuple(map(self.built.get, template.stages))
            is_new = (stages, batch_size, job.has_deep_fades) not in self._compiled
            if is_new and not self._meter.has_room(only_channel=None not in stages[1:]):
                return None
        info, point = self.describe(number, job, batch_size), self._points[number]
        key = point.stages, batch_size, job.has_deep_fades
        if point.stages and key not in self._compiled:
            # XLA compiles on the first run, which must not share the process with another.
            list(self._staged_counts(0, 0, batch_size, [number]))
            self._compiled.add(key)
            self._meter.note_compilation()
        point.is_compiled = True
        return info

    def _build(self, job: Job, link: Any, batch_size: int) -> _Point:
        if job.info:
            return _Point(job, link, super()._build(job, link, batch_size).info)
        if isinstance(link, LinkSpec):
            spec, no_at_0_db, piece_size = link, link.payload.no_at_0_db, None
            pipeline = self._pipeline(self._templates.of(spec, job.has_deep_fades))
            stages = pipeline.stages
        else:
            pipeline, no_at_0_db = link.follow_channel(), link.ebno_to_no(0.0)
            slices = self._templates.of(spec := pipeline.spec, job.has_deep_fades).stages
            keys = zip(slices, (stage.key() for stage in pipeline.stages), strict=True)
            stages = tuple(map(self.built.setdefault, keys, pipeline.stages))
            piece_size = pipeline.piece_size(
                job.has_deep_fades or not pipeline.draw.sampler.compiles
            )
        info = link_info(spec, pipeline.draw.sampler, job.axis, job.db, no_at_0_db)
        identity = self._identity(link, pipeline, job, split(batch_size, piece_size)[1])
        info = info.model_copy(update=identity)
        if isinstance(link, Link) and not runs_its_pipeline(link):
            return _Point(job, link, info)
        both = zip(stages, spec.stages, strict=True)
        steps = tuple(_Step.of(stage, each, pipeline.built) for stage, each in both)
        return _Point(job, link, info, pipeline, steps, piece_size)

    def _pipeline(self, spec: LinkSpec) -> Pipeline:
        if spec not in self._pipelines:
            self._pipelines[spec] = Pipeline(spec, self.built)
        return self._pipelines[spec]

    def _own_pipeline(self, point: _Point) -> Pipeline:
        """In place of its template's, for what takes no values."""
        return self._pipeline(point.link) if isinstance(point.link, LinkSpec) else point.pipeline

    def count(self, seed: int, batch: int, batch_size: int, numbers: Sequence[int]) -> NDArray[Any]:
        """`[point, row, frame]`, with the rows that `ErrorCounts.plus` takes."""
        pieces: dict[int, list[NDArray[Any]]] = {number: [] for number in numbers}
        staged = [number for number in numbers if self._points[number].is_staged]
        for number, counts in self._staged_counts(seed, batch, batch_size, staged):
            pieces[number].append(counts)
        for number in sorted(pieces.keys() - staged):
            pieces[number].append(self._whole_counts(seed, batch, batch_size, number))
        return np.stack([np.hstack(each)[:, :batch_size] for each in pieces.values()])

    def track(self, seed: int, batch: int, batch_size: int, number: int) -> Any:
        """The receiver's `Estimates`, on the frames that `count` would have."""
        point = self._points[number]
        ((_, draw, signal, rng_state, _),) = self._signals(seed, batch, batch_size, [number])
        tracker = self.built[self._own_pipeline(point).spec.track]
        return tracker(signal, draw.noise, point.no, rng_state)

    def _staged_counts(
        self, seed: int, batch: int, batch_size: int, numbers: list[int]
    ) -> Iterator[tuple[int, NDArray[Any]]]:
        for senders, draw, signal, rng_state, weights in self._signals(
            seed, batch, batch_size, numbers
        ):
            for first, alike in self._grouped(senders, lambda p: (p.steps[2], p.info.no)):
                no = first.no
                y = first.steps[2](signal, draw.noise, no, rng_state)
                for number in alike:
                    *_, detect, score = (point := self._points[number]).steps
                    # A blind receiver's compiled code is not even given the channel.
                    known = () if point.stages[3].is_blind else (draw.channel, rng_state)
                    yield number, _with_weights(score(draw.bits, detect(y, no, *known)), weights)

    def _signals(
        self, seed: int, batch: int, batch_size: int, numbers: list[int]
    ) -> Iterator[tuple[list[int], Draw, Tensor, Tensor, Tensor | None]]:
        """For each distinct signal before noise: its points, draw, itself, stream and weights."""

        def frames(point: _Point) -> Hashable:
            # Deep fades suit one noise variance, so only the points that have it share them.
            return point.steps[0], point.piece_size, point.job.has_deep_fades and point.info.no

        for first, alike in self._grouped(numbers, frames):
            paths, weights, start = _start_batch(first, seed, batch, batch_size)
            count, size = split(batch_size, first.piece_size)
            for index in range(count):
                rng_state = first.pipeline.piece_rng_state(start, index, size) if index else start
                draw = first.steps[0](size, paths, rng_state)
                for sender, senders in self._grouped(alike, lambda point: point.steps[1]):
                    signal = sender.steps[1](draw.bits, draw.channel, rng_state)
                    yield senders, draw, signal, rng_state, weights

    def _grouped(
        self, numbers: Iterable[int], key: Callable[[_Point], Hashable]
    ) -> list[tuple[_Point, list[int]]]:
        groups: dict[Hashable, list[int]] = {}
        for number in numbers:
            groups.setdefault(key(self._points[number]), []).append(number)
        return [(self._points[group[0]], group) for group in groups.values()]

    def _whole_counts(self, seed: int, batch: int, batch_size: int, number: int) -> NDArray[Any]:
        point = self._points[number]
        with EXCLUSIVE, fft_slots():
            if not point.stages:
                return point.counts(seed, batch, batch_size)
            start_stream(seed, batch)
            paths, weights, _ = _start_batch(point, seed, batch, batch_size)
            pipeline = self._own_pipeline(point)
            bits, estimate = pipeline.run(batch_size, point.no, paths, bool(point.piece_size))
            estimate = hard_decisions(pipeline, estimate)
        counts = count_errors(bits > 0, estimate > 0, point.info.blocks_per_frame)
        return _with_weights(counts, weights)


def _start_batch(
    point: _Point, seed: int, batch: int, batch_size: int
) -> tuple[ImpulseResponses, Tensor | None, Tensor]:
    """Any paths that are drawn before the rest, any weights, and the stream of the rest."""
    stage, rng_state = point.stages[0], tf.constant(stream_state(seed, batch))
    if point.job.has_deep_fades:
        return *stage.deep_fades(batch_size, point.info.no, rng_state), rng_state
    if stage.sampler.compiles:
        return None, None, rng_state
    with EXCLUSIVE, as_batch(seed, batch):
        start_stream(seed, batch)
        return stage.outside_xla(batch_size), None, reserve(0)


def _with_weights(counts: Tensor, weights: Tensor | None) -> NDArray[Any]:
    return np.asarray(counts) if weights is None else np.vstack([counts, weights])
