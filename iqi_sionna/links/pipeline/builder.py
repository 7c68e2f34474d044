"""Makes a link's parts and stages from the slices of its description, each of them once."""

from collections.abc import Callable
from typing import Any

from iqi_sionna.backend.tensors import eagerly
from iqi_sionna.layers import RxIQI, TxIQI
from iqi_sionna.links.coding.frame_bits import FrameBits
from iqi_sionna.links.media.impairment_chain import impairment_layers
from iqi_sionna.links.pipeline import stages
from iqi_sionna.links.pipeline.draw import DrawStage
from iqi_sionna.links.pipeline.receiver_chain import build_layers
from iqi_sionna.links.pipeline.synchronisation import BlindSync
from iqi_sionna.spec import link_spec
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
    link_spec.DrawSpec: DrawStage,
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
