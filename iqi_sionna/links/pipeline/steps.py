"""A link's stages as programs of their own, which links share and give their own values."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

from iqi_sionna.backend.programs import fft_slots
from iqi_sionna.backend.tensors import Tensor, to_numpy
from iqi_sionna.links.pipeline.builder import Builder
from iqi_sionna.links.pipeline.signal_path import SignalPath
from iqi_sionna.spec.link_spec import LinkSpec


@dataclass(frozen=True)
class Step:
    """A stage with the values of one link."""

    stage: Any
    values: list[Tensor]

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        with fft_slots() if self.stage.has_ffts or self.stage.is_custom else nullcontext():
            return self.stage.run(*inputs, values=self.values, **named)

    def key(self) -> tuple[Any, bytes]:
        """Return what is equal for two steps that give the same output."""
        return self.stage, b"".join(to_numpy(value).tobytes() for value in self.values)


class Steps(NamedTuple):
    draw: Step
    transmit: Step
    receive: Step
    detect: Step
    score: Step

    @classmethod
    def of(cls, stages: Any, spec: LinkSpec, built: Builder) -> "Steps":
        """Return these stages with the values of `spec`, whose parts are in `built`."""
        both = zip(stages, spec.stages, strict=True)
        return cls(*(Step(stage, stage.values(each, built)) for stage, each in both))

    @property
    def path(self) -> SignalPath:
        return SignalPath(self.transmit, self.receive, self.detect, self.detect.stage.is_blind)
