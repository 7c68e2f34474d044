"""The one wiring of a link's stages."""

from collections.abc import Callable
from typing import Any, NamedTuple

from iqi_sionna.backend.stream import Key
from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.links.pipeline.draw import Draw


class SignalPath(NamedTuple):
    """The stages between a draw and the receiver's output, as functions.

    A `Link` gives the stages themselves, and compiles the whole path. A run gives stages that are
    compiled one by one, and that share their output between its points.
    """

    transmit: Callable[..., Tensor]
    receive: Callable[..., Any]
    detect: Callable[..., Tensor]
    is_blind: bool

    def received(self, draw: Draw, no: Tensor, key: Key) -> Any:
        """Return what the stage `receive` gives for these frames."""
        signal = self.transmit(draw.bits, draw.channel, key)
        return self.receive(signal, draw.noise, no, key)

    def detected(self, draw: Draw, no: Tensor, key: Key) -> Tensor:
        """Return the LLRs or bits of their counted blocks."""
        # A blind receiver's code is not even given the channel.
        known = () if self.is_blind else (draw.channel, key)
        return self.detect(self.received(draw, no, key), no, *known)
