"""A link's signal path, which calls, training data, tracking, `run` and `sweep` all go through."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import tensorflow as tf

from iqi_sionna._support.run_time_values import key_of, values_as
from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend.stream import Key, next_key, piece_key
from iqi_sionna.backend.tensorflow.program import Program
from iqi_sionna.backend.tensors import Tensor, differentiable, eagerly, is_on_gpu
from iqi_sionna.layers import RxIQI, TxIQI
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.links.coding.chunks import in_chunks
from iqi_sionna.links.coding.frame_bits import FrameBits
from iqi_sionna.links.custom.finiteness import Checks
from iqi_sionna.links.media.impairment_chain import impairment_layers
from iqi_sionna.links.pipeline import stages
from iqi_sionna.links.pipeline.receiver_chain import build_layers
from iqi_sionna.links.pipeline.signal_path import SignalPath
from iqi_sionna.links.pipeline.stage import Stage, mixer_weights, values_of
from iqi_sionna.links.pipeline.stages import Draw, ImpulseResponses
from iqi_sionna.links.pipeline.synchronisation import BlindSync
from iqi_sionna.spec import link_spec
from iqi_sionna.spec.footprint import footprint
from iqi_sionna.spec.link_spec import LinkSpec
from iqi_sionna.spec.parts import MixerSpec
from iqi_sionna.spec.payload import Payload


def _mixer(spec: MixerSpec) -> Any:
    if spec.custom:
        return spec.custom.value
    make = RxIQI if spec.name == "rx_iqi" else TxIQI
    return make(spec.imbalances, spread=spec.spread, precision=spec.precision)


def _receiver(spec: link_spec.ReceiverLayersSpec) -> list[Any]:
    receiver, payload = spec.receiver, spec.payload
    if receiver.custom and not receiver.name:
        return [receiver.custom.value]
    return build_layers(receiver.kind, payload.frame, receiver.options.value, payload.hard_out)


# What each kind of slice is made into. Stages get their parts from the `Builder`.
_PARTS: dict[type, Callable[[Any], Any]] = {
    MixerSpec: _mixer,
    Payload: FrameBits,
    link_spec.ImpairmentsSpec: impairment_layers,
    link_spec.SyncSpec: BlindSync,
    link_spec.ReceiverLayersSpec: _receiver,
}
_STAGES: dict[type, Callable[[Any, Any], Any]] = {
    link_spec.DrawSpec: stages.DrawStage,
    link_spec.TransmitSpec: stages.TransmitStage,
    link_spec.ReceiveSpec: stages.ReceiveStage,
    link_spec.DetectSpec: stages.DetectStage,
    link_spec.ScoreSpec: stages.ScoreStage,
    link_spec.TrackSpec: stages.Tracker,
}


class Builder(dict[Any, Any]):
    """`builder[slice]` makes that part or stage, once."""

    def __missing__(self, spec: Any) -> Any:
        kind = type(spec)
        with eagerly():
            self[spec] = _PARTS[kind](spec) if kind in _PARTS else _STAGES[kind](spec, self)
        return self[spec]

    def parts_only(self) -> "Builder":
        """Return a builder with the same layers, for stages that are made anew."""
        return Builder({spec: part for spec, part in self.items() if type(spec) in _PARTS})


class Pipeline:
    """The stages of a described link. Those that `built` has already are shared."""

    def __init__(self, spec: LinkSpec, built: Builder | None = None) -> None:
        self.built = built = Builder() if built is None else built
        with recorded() as self.warnings:
            self.draw: stages.DrawStage = built[spec.draw]
            antennas = self.draw.sampler.survey.num_rx_ant
            self.spec = spec = replace(spec, channel=replace(spec.channel, num_rx_ant=antennas))
            built[spec.draw] = self.draw
            self.transmit: stages.TransmitStage = built[spec.transmit]
            self.receive: stages.ReceiveStage = built[spec.receive]
            self.detect: stages.DetectStage = built[spec.detect]
            self.score: stages.ScoreStage = built[spec.score]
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

    def piece_size(self, has_paths: bool) -> int | None:
        """Return the most frames that a `Link` runs at once. A CPU is faster within its cache."""
        return None if has_paths or is_on_gpu() else self.frame_size.cpu_batch_size

    def run(self, batch_size: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """Return the message and its estimate, from one program and a key of Sionna's generator."""
        key, values = next_key(), self.mixer_values()
        paths = self.draw.outside_xla(batch_size)
        if not self.spec.hard_out:
            # A gradient runs the link again, so the random draws have to stay outside.
            return self._soft_outputs(self.draw.run(batch_size, paths, key), no, values, key)
        most = None if no.shape.rank else self.piece_size(paths is not None)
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
            return *outputs, tf.fill([size], failed[0])

        payload = self.spec.payload
        shape = payload.shape if payload.code else [payload.num_counted]
        like = [tf.TensorSpec(shape, self.dtype)] * 2
        like += [tf.TensorSpec([], tf.int32)] if self._checks else []
        return in_chunks(run, batch_size, most, tuple(like))

    def _outputs(
        self, draw: Draw, no: Tensor, values: Sequence[Tensor], key: Key
    ) -> tuple[Tensor, Tensor]:
        with values_as([*map(key_of, self._weights)], values):
            llrs = self.path.detected(draw, no, key)
        return self.score.bits.message(draw.bits), self.score.bits.estimate(llrs)
