"""What a link can say of its oscillator and its synchronisation, without TensorFlow."""

from collections.abc import Iterator, Mapping
from typing import Any

from iqi_sionna.model.receivers import Receiver

SYNC_MODES = ("none", "blind")
_TO_UNDO = {
    "cfo_hz": "a carrier offset",
    "linewidth_hz": "phase noise",
    "dc_offset_db": "a DC offset",
    "timing_offset": "a timing offset",
}


def takes_sync(kind: Receiver) -> bool:
    """Whether the receiver learns the channel itself. A stage before it would change a told one."""
    return kind.waveform != "coherent" and kind.knows == "nothing"


def check_timing(timing_offset: int | None, symbol_length: int) -> None:
    """Refuse more than one symbol."""
    if (timing_offset or 0) > symbol_length:
        raise ValueError(f"timing_offset: must be at most one symbol, {symbol_length} samples")


def sync_warnings(
    name: str, kind: Receiver, values: Mapping[str, Any], bandwidth: float
) -> Iterator[str]:
    """What is left for the receiver to suffer, under a link's settings `values`."""
    present = [
        text
        for key, text in _TO_UNDO.items()
        if values.get(key) or (key == "dc_offset_db" and values.get(key) is not None)
    ]
    if values.get("sync") == "blind":
        if abs(values.get("cfo_hz") or 0) > bandwidth / 4:
            yield f"sync finds a carrier offset of up to {bandwidth / 4:g} Hz, and this one is more"
    elif takes_sync(kind):
        if present:
            yield f"nothing undoes {' and '.join(present)}: choose the sync 'blind'"
    elif untold := [text for text in present if text != _TO_UNDO["cfo_hz"]]:
        yield (
            f"receiver {name!r} is not told of {' and '.join(untold)}, and cannot synchronise. "
            "Use 'coherent-wl' with the sync 'blind'"
        )
