"""Which points an earlier release counted differently, so that two kinds of counts never mix."""

from collections.abc import Sequence
from typing import Any

from iqi_sionna.model.receivers import RECEIVERS
from iqi_sionna.simulation.output.results import COUNTS_VERSION, Point

# For a point: the counts version that first had its present counts, and what was wrong before.
Revision = tuple[int, str] | None


def latest_revision(
    channel: Any,
    correlation: float,
    domain: str,
    coded_bits: int,
    receiver: str = "",
    remove_rx_image: bool = True,
    has_sync: bool = False,
) -> Revision:
    """The revision of a link. Add a case at the top with each new `COUNTS_VERSION`."""
    if receiver == "pair" or (receiver == "wl" and remove_rx_image):
        return 3, "its receiver had a floor from false locks"
    if receiver and receiver not in RECEIVERS:
        return 3, "its receiver may hold wl or pair, which had a floor from false locks"
    if has_sync:
        return 3, "its sync followed less of the phase noise"
    if channel in ("tdl-d", "tdl-e") and correlation:
        return 2, "its channel had several dB of gain"
    if channel in ("umi", "uma") and domain == "time":
        return 2, "it cut the channel's late paths"
    if coded_bits > 2**24:
        return 2, "its interleaver corrupted the frames"
    return None


def mark_outdated(
    points: Sequence[Point], versions: Sequence[int], revisions: Sequence[Revision]
) -> list[str]:
    """Set `counts_version` on the points whose counts this release would not continue; say why."""
    reasons = {}
    for point, version, revision in zip(points, versions, revisions, strict=True):
        if not 1 <= version <= COUNTS_VERSION:
            reason = "its counts may differ from this one's"
        elif revision and version < revision[0]:
            reason = revision[1]
        else:
            continue
        if point.frames:
            point.counts_version, reasons[point.label] = version, reason
    return [
        f"curve {label!r} was simulated by another release of iqi-sionna, and {reason}. It is "
        "kept, but not extended: simulate it anew in another folder"
        for label, reason in reasons.items()
    ]
