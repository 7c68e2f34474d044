"""Runs the points of an experiment stage by stage, so that they share frames and compiled code."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna._support.backend import Tensor, compiled
from iqi_sionna._support.limits import DEFAULT_CODEWORD_LENGTH
from iqi_sionna._support.stream import reserve
from iqi_sionna.channels.catalog import build_channel
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.links.faded_frames import FadedFrames
from iqi_sionna.links.link import Draw, Link
from iqi_sionna.links.time_domain import TimeDomain
from iqi_sionna.simulation.execution.facts import link_facts
from iqi_sionna.simulation.execution.memory import MemoryMeter
from iqi_sionna.simulation.execution.sizing import num_cores
from iqi_sionna.simulation.execution.tasks import EXCLUSIVE, start_stream, stream_state
from iqi_sionna.simulation.output.results import Facts
from iqi_sionna.simulation.spec.settings import Settings, stage_keys


def build_link(settings: Settings) -> Link:
    """The link that these settings describe."""
    channel = build_channel(
        settings.channel,
        settings.speed_kmh,
        carrier_frequency=settings.carrier_ghz * 1e9,
        num_rx_ant=settings.rx_antennas,
        bandwidth=settings.bandwidth,
        delay_spread=settings.delay_spread,
        antenna_correlation=settings.antenna_correlation or 0.0,
        k_factor_db=settings.k_factor_db,
        precision="single",
    )
    grid = make_resource_grid(
        settings.frame_blocks,
        settings.fft_size,
        subcarrier_spacing=settings.subcarrier_spacing_khz * 1e3,
        cyclic_prefix_length=settings.prefix,
        guard_carriers=settings.guard_carriers,
        subcarriers=settings.subcarriers,
        numerology=settings.numerology,
    )
    return (DifferentialLink if settings.kind.waveform == "differential" else CoherentLink)(
        settings.receiver,
        constellation=settings.modulation,
        tx_iqi=settings.imbalances("tx"),
        rx_iqi=settings.imbalances("rx"),
        channel_model=channel,
        resource_grid=grid,
        warmup_blocks=settings.warmup_blocks,
        receiver_options=settings.receiver_options,
        coderate=settings.coderate,
        codeword_length=settings.codeword_length or DEFAULT_CODEWORD_LENGTH,
        domain=settings.domain,
        cfo_hz=settings.cfo_hz or 0.0,
        sync=settings.sync or "none",
        precision="single",
        **settings.impairments,
    )


def count_errors(bits: Tensor, bits_hat: Tensor, blocks: int) -> Tensor:
    """Bit errors and block errors, `[2, frame]`."""
    wrong = tf.reshape(tf.not_equal(bits, bits_hat), [bits.shape[0], blocks, -1])
    by_block = tf.reduce_sum(tf.cast(wrong, tf.int32), axis=2)
    return tf.reduce_sum(tf.stack([by_block, tf.minimum(by_block, 1)]), axis=2)


def with_weights(counts: Tensor, weights: Tensor | None) -> NDArray[Any]:
    """The rows that `Tally.plus` takes."""
    return np.asarray(counts) if weights is None else np.vstack([counts, weights])


@cache
def fft_places() -> AbstractContextManager[Any]:
    """Limits how many programs with an FFT run at once.

    On a CPU, XLA's FFT holds one thread of TensorFlow's pool and waits for the others. Once all of
    them are held, the process hangs. With a pool of one it does not wait.
    """
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    threads = chosen or int(os.environ.get("TF_NUM_INTRAOP_THREADS") or 0) or num_cores()
    return nullcontext() if threads == 1 else threading.BoundedSemaphore(threads - 1)


class Stage:
    """One stage of a link under XLA. Once compiled for a shape, it runs in any thread."""

    def __init__(self, link: Link, name: str) -> None:
        self.link = link
        own: dict[str, Any] = {"detect": self._detect, "score": self._score}
        self._run: Any = compiled(own.get(name) or getattr(link, name))
        on_samples = isinstance(link.propagation, TimeDomain) and name in ("transmit", "receive")
        may_have_fft = on_samples or (name == "detect" and link.own_receiver)
        self._place = fft_places() if may_have_fft else nullcontext()

    def _detect(self, y: Tensor, no: Tensor, channel: Tensor | None) -> Tensor:
        return self.link.detect(y, no, self.link.side_information(channel))

    def _score(self, bits: Tensor, llrs: Tensor) -> Tensor:
        payload = self.link.payload
        return count_errors(payload.message(bits), payload.estimate(llrs), payload.shape[0])

    def __call__(self, *inputs: Any) -> Any:
        with self._place:
            return self._run(*inputs)

    @cached_property
    def faded_frames(self) -> FadedFrames:
        return FadedFrames(self.link)

    def weights_digest(self, *inputs: Any) -> str:
        """Of every variable that the stage reads, also through a function's closure."""
        variables = self._run.get_concrete_function(*inputs).variables
        digests = sorted(hashlib.sha256(np.asarray(x).tobytes()).digest() for x in variables)
        return hashlib.sha256(b"".join(digests)).hexdigest()[:12]


class StageCounter:
    """A `Counter` for settings that agree on the `draw` stage."""

    def __init__(self, points: Sequence[Settings], shared: dict[Any, Stage]) -> None:
        self._settings, self._shared = points, shared
        self._stages: dict[int, dict[str, Stage]] = {}
        self._facts: dict[int, Facts] = {}
        self._no: dict[int, Tensor] = {}
        self._compiled: set[tuple[Any, ...]] = set()

    def prepare(self, point: int, batch_size: int, meter: MemoryMeter, must: bool) -> Facts | None:
        if point in self._facts:
            return self._facts[point]
        settings = self._settings[point]
        keys = tuple(stage_keys(settings).items())
        missing = [key for key in keys if key not in self._shared]
        is_new = keys not in self._compiled
        only_channel = all(name == "draw" for name, _ in missing)
        if is_new and not (must or meter.has_room(only_channel)):
            return None
        if missing:
            link = build_link(settings)
            self._shared.update({key: Stage(link, key[0]) for key in missing})
        stages = self._stages[point] = {key[0]: self._shared[key] for key in keys}
        facts = link_facts(
            stages["score"].link, stages["draw"].link, settings.snr_db, settings.ebno_db
        )
        self._facts[point] = facts
        self._no[point] = tf.constant(facts.no, tf.float32)
        if is_new:
            # XLA compiles on the first run, which must not share the process with another.
            self.count(0, 0, batch_size, [point])
            self._compiled.add(keys)
            meter.note_compilation()
        if settings.kind.build:
            detect, no = stages["detect"], self._no[point]
            (facts.receiver_weights,) = self.visit(
                0, 0, batch_size, [point], lambda _, y, *__: detect.weights_digest(y, no, None)
            )
        return facts

    def count(self, seed: int, batch: int, batch_size: int, points: Sequence[int]) -> NDArray[Any]:
        def score(point: int, y: Tensor, draw: Draw, weights: Tensor | None) -> NDArray[Any]:
            stages = self._stages[point]
            # A blind receiver's compiled code is not even given the channel.
            channel = None if self.link(point).receiver_kind.knows == "nothing" else draw.channel
            counts = stages["score"](draw.bits, stages["detect"](y, self._no[point], channel))
            return with_weights(counts, weights)

        return np.stack(self.visit(seed, batch, batch_size, points, score))

    def visit(
        self,
        seed: int,
        batch: int,
        batch_size: int,
        points: Sequence[int],
        use: Callable[[int, Tensor, Draw, Tensor | None], Any],
    ) -> list[Any]:
        """`use(point, received grid, draw, weights)` for each point, with no stage run twice."""
        stream, stage = tf.constant(stream_state(seed, batch)), self._stages[points[0]]["draw"]
        # Deep fades suit one noise level, so only the points at that level share them.
        by_depth: dict[float | None, list[int]] = {}
        for point in points:
            no = self._facts[point].no if self._settings[point].sampling else None
            by_depth.setdefault(no, []).append(point)
        outputs = {}
        for no, alike in by_depth.items():
            if no is None:
                draw, weights = _draw(stage, seed, batch, batch_size, stream), None
            else:
                paths, weights = stage.faded_frames.draw(batch_size, no, stream)
                draw = stage(batch_size, paths, stream)
            for point, y in self._received(alike, draw, stream):
                outputs[point] = use(point, y, draw, weights)
        return [outputs[point] for point in points]

    def _received(
        self, points: list[int], draw: Draw, stream: Tensor
    ) -> Iterator[tuple[int, Tensor]]:
        tree: dict[Stage, dict[tuple[Stage, float | None], list[int]]] = {}
        for point in points:
            stages = self._stages[point]
            leaf = stages["receive"], self._facts[point].snr_db
            tree.setdefault(stages["transmit"], {}).setdefault(leaf, []).append(point)
        for transmit, leaves in tree.items():
            signal = transmit(draw.bits, draw.channel, stream)
            for (receive, _), alike in leaves.items():
                y = receive(signal, draw.noise, self._no[alike[0]], stream)
                yield from ((point, y) for point in alike)

    def link(self, point: int) -> Link:
        """A link that has this point's receiver."""
        return self._stages[point]["detect"].link


def _draw(stage: Stage, seed: int, batch: int, batch_size: int, stream: Tensor) -> Draw:
    if stage.link.propagation.sampler.compiles:
        return stage(batch_size, None, stream)
    with EXCLUSIVE:
        start_stream(seed, batch)
        paths, stream = stage.link.draw_outside_xla(batch_size), reserve(0)
    return stage(batch_size, paths, stream)


def track_batches(settings: Settings, seed: int, batches: range, batch_size: int) -> list[Any]:
    """The receiver's `Estimates` on the frames that a counter would have in these batches."""
    link: Any = build_link(settings)
    stage, level = Stage(link, "draw"), link_facts(link, link, settings.snr_db, settings.ebno_db)
    no = tf.constant(level.no, tf.float32)
    streams = {batch: tf.constant(stream_state(seed, batch)) for batch in batches}
    return [
        link.track_frames(_draw(stage, seed, batch, batch_size, stream), no, stream)
        for batch, stream in streams.items()
    ]
