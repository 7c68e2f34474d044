"""Whether the layers within a user's part fit the link that it is in."""

from collections.abc import Iterable
from typing import Any

from iqi_sionna import layers as our_layers
from iqi_sionna.layers.core.base import ConstellationLayer
from iqi_sionna.layers.core.psk import same
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.spec.parts import name_of
from iqi_sionna.spec.payload import Payload

_OURS = tuple(x for x in vars(our_layers).values() if isinstance(x, type))


def check_receiver(layers: Iterable[Any], payload: Payload) -> None:
    """Refuse a layer of ours that would take the link's symbols or pilots for others."""
    modulation, pilots = payload.frame.modulation, payload.pilots
    points = psk_or_qam(None, modulation).points
    # A user's own class may not use its `psk`.
    for layer in (x for x in layers if isinstance(x, _OURS)):
        if isinstance(layer, ConstellationLayer) and not same(layer.psk.points, points):
            raise ValueError(
                f"the receiver's {name_of(layer)} is made for another constellation than the "
                f"link's: give it constellation={modulation!r}"
            )
        expected = getattr(layer, "pilots", None)
        if expected and expected.options != (pilots and pilots.options):
            raise ValueError(
                f"the receiver's {name_of(layer)} expects other pilots than the link sends: give "
                f"the link receiver_options={expected.options}"
            )


def delayed_streams(layers: Iterable[Any]) -> list[str]:
    """Why these layers would put a frame's samples out late."""
    return [
        f"{name_of(layer)} has stateful=True, so its samples come out {layer.stream_delay} late. "
        "A link's frames are no stream: leave out stateful"
        for layer in layers
        if getattr(layer, "stateful", False) and getattr(layer, "stream_delay", 0)
    ]
