"""A link's signal path, which calls, training data, tracking, `run` and `sweep` all go through."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from keras import KerasTensor, ops

from iqi_sionna._support.generation import generation
from iqi_sionna._support.run_time_values import key_of, values_as
from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend import batch_scale
from iqi_sionna.backend.programs import (
    Program,
    current_place,
    is_plain_call,
    side_by_side,
    unwrapped,
)
from iqi_sionna.backend.stream import Key, next_key, piece_key
from iqi_sionna.backend.tensors import Tensor, differentiable, is_on_gpu
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.links.coding.chunks import in_chunks, split
from iqi_sionna.links.custom.finiteness import Checks
from iqi_sionna.links.pipeline import stages
from iqi_sionna.links.pipeline.builder import Builder
from iqi_sionna.links.pipeline.draw import Draw, DrawStage, ImpulseResponses
from iqi_sionna.links.pipeline.kept import TEMPLATES, kept_stage
from iqi_sionna.links.pipeline.signal_path import SignalPath
from iqi_sionna.links.pipeline.stage import Stage, mixer_weights, values_of
from iqi_sionna.links.pipeline.steps import Steps
from iqi_sionna.spec.footprint import footprint
from iqi_sionna.spec.link_spec import LinkSpec


class Pipeline:
    """The stages of a described link.

    Those that `built` has already are shared. With `takes_kept`, so are those of the process.
    """

    def __init__(
        self, spec: LinkSpec, built: Builder | None = None, takes_kept: bool = False
    ) -> None:
        self.built = built = Builder() if built is None else built

        def stage(part: Any) -> Any:
            kept = kept_stage(part) if takes_kept else None
            return built[part] if kept is None else built.setdefault(part, kept)

        with recorded() as self.warnings:
            self.draw: DrawStage = stage(spec.draw)
            self.spec = spec = spec.surveyed_by(self.draw)
            built[spec.draw] = self.draw
            self.transmit: stages.TransmitStage = stage(spec.transmit)
            self.receive: stages.ReceiveStage = stage(spec.receive)
            self.detect: stages.DetectStage = stage(spec.detect)
            self.score: stages.ScoreStage = stage(spec.score)
        self._serving: tuple[Any, list[Stage]] = None, []
        self.path = SignalPath(self.transmit, self.receive, self.detect, self.detect.is_blind)
        self.dtype, self.frame_size = DTYPES[spec.frame.precision][0], footprint(spec)
        self._weights = mixer_weights([built[mixer] for mixer in spec.mixers])
        self._checks = Checks() if any(stage.is_custom for stage in self.stages) else None
        program = partial(Program, is_described=self.is_described)
        self.compiled: Any = program(self._run_batch)
        self._soft_outputs = differentiable(self._outputs, program)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return self.draw, self.transmit, self.receive, self.detect, self.score

    def is_described(self) -> bool:
        """Tell whether its layers' configs and weights say all that they do."""
        return all(stage.is_described() for stage in self.stages)

    def serving_stages(self, has_deep_fades: bool = False) -> list[Stage]:
        """Return its stages, with one that the process keeps in place of each that is equal."""
        now = (
            generation(),
            has_deep_fades,
            current_place(),
            [stage.is_described() for stage in self.stages],
        )
        if self._serving[0] != now:
            slices = TEMPLATES.of(self.spec, has_deep_fades).stages
            # Its own stages have given their warnings.
            with recorded(mute=True, alone=True):
                both = zip(self.stages, map(kept_stage, slices), strict=True)
                serving = [kept if kept and kept.key() == own.key() else own for own, kept in both]
            self._serving = now, serving
        return self._serving[1]

    def piece_size(self, has_paths: bool) -> int | None:
        """Return the most frames that a `Link` runs at once. A CPU is faster within its cache."""
        return None if has_paths or is_on_gpu() else self.frame_size.cpu_batch_size(batch_scale())

    def run(self, batch_size: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """Return the message and its estimate, for a key of Sionna's generator."""
        key, paths = next_key(), self.draw.outside_xla(batch_size)
        is_whole = len(no.shape) or not self.spec.hard_out
        most = None if is_whole else self.piece_size(paths is not None)
        if is_plain_call() and not is_on_gpu():
            return self._run_in_stages(batch_size, no, paths, key, most)
        values = self.mixer_values()
        if not self.spec.hard_out:
            # A gradient runs the link again, so the random draws have to stay outside.
            draw = unwrapped(self.draw.run(batch_size, paths, key))
            return self._soft_outputs(draw, no, values, key)
        bits, bits_hat, *failed = self.compiled(batch_size, no, paths, key, values, most)
        return bits, self._checks.report(failed[0], bits_hat) if self._checks else bits_hat

    def mixer_values(self) -> list[Tensor]:
        """Return the mixers' weights as they are now."""
        return values_of(self._weights)

    def received(
        self, draw: Draw, no: Tensor, values: Sequence[Tensor], key: Key | None
    ) -> Quaternion:
        """Return the received blocks, with these `mixer_values`."""
        with values_as([*map(key_of, self._weights)], values):
            return self.path.received(draw, no, key)

    def _run_in_stages(
        self, batch_size: int, no: Tensor, paths: ImpulseResponses, key: Key, most: int | None
    ) -> tuple[Tensor, Tensor]:
        """Do what `_run_batch` does, with the compiled code that links share."""
        steps = Steps.of(self.serving_stages(), self.spec, self.built)
        count, size = split(batch_size, most)

        def run(index: int) -> Any:
            own_key = piece_key(key, index) if index else key
            draw = steps.draw(size, paths, own_key)
            return steps.score(draw.bits, steps.path.detected(draw, no, own_key), counts=False)

        # The first piece compiles, and a user's part may need its frames in order.
        first = run(0)
        if count == 1:
            return first
        is_ours = not any(step.stage.is_custom for step in steps) and self.is_described()
        later = side_by_side(run, range(1, count)) if is_ours else map(run, range(1, count))
        bits, bits_hat = (
            ops.concatenate(x, 0)[:batch_size] for x in zip(first, *later, strict=True)
        )
        return bits, bits_hat

    def _run_batch(
        self,
        batch_size: Tensor,
        no: Tensor,
        paths: ImpulseResponses,
        key: Key,
        values: Sequence[Tensor],
        most: int | None,
    ) -> tuple[Tensor, ...]:
        def run(index: Tensor, size: Tensor) -> tuple[Tensor, ...]:
            own_key = piece_key(key, index)
            if not self._checks:
                return self._outputs(self.draw(size, paths, own_key), no, values, own_key)
            with self._checks.collecting() as failed:
                outputs = self._outputs(self.draw(size, paths, own_key), no, values, own_key)
            return *outputs, ops.broadcast_to(failed[0], [size])

        payload = self.spec.payload
        shape = payload.shape if payload.code else [payload.num_counted]
        like = [KerasTensor(shape, self.dtype)] * 2
        like += [KerasTensor([], "int32")] if self._checks else []
        return in_chunks(run, batch_size, most, tuple(like))

    def _outputs(
        self, draw: Draw, no: Tensor, values: Sequence[Tensor], key: Key
    ) -> tuple[Tensor, Tensor]:
        with values_as([*map(key_of, self._weights)], values):
            llrs = self.path.detected(draw, no, key)
        return self.score.bits.message(draw.bits), self.score.bits.estimate(llrs)
