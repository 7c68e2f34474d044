"""Tells whether new counts of a link with a user's parts may join a point's earlier ones.

The parts' fingerprints decide. Where they cannot, the point's probe does: its errors on one fixed
batch. The rest of the link is compared by its settings, in `merging.py`.
"""

import numpy as np

from iqi_sionna._support.fingerprint import UNKNOWN
from iqi_sionna.simulation.results.points import LinkInfo, Point

ELSEWHERE = "Choose another output folder; nothing was changed"
# The share of a probe's errors that may move, as another processor rounds a rare decision
# differently. More would let a real change pass.
PROBE_TOLERANCE = 1e-3


def is_same(point: Point, now: LinkInfo) -> bool:
    """Tell whether the fingerprints prove the parts to be the same. Refuse any that has changed."""
    old = point.info
    assert old
    is_comparable = old.traced_with == now.traced_with or not (old.parts and now.parts)
    for place in {**old.parts, **now.parts}:
        was, current = old.parts.get(place, UNKNOWN), now.parts.get(place, UNKNOWN)
        name = f"the {place} of {point.label!r}"
        if None not in (was.weights, current.weights) and was.weights != current.weights:
            raise ValueError(
                f"{name} has other weights than for its earlier frames. If it was trained again, "
                "choose another folder. Otherwise let its function load or seed its weights, since "
                "each process calls it anew"
            )
        if is_comparable and was.graph != current.graph:
            raise ValueError(
                f"{name} has changed since its earlier frames: in its code, in a value that it "
                f"reads, or in one that it draws without a seed. {ELSEWHERE}"
            )
    return is_comparable and all(part.graph for part in now.parts.values())


def resume(point: Point, now: LinkInfo) -> list[str]:
    """Refuse a saved point whose link has changed, or else return what stays in doubt."""
    assert point.info
    doubts = [] if is_same(point, now) else _by_probe(point, now)
    point.info = point.info.model_copy(update={"parts": now.parts, "traced_with": now.traced_with})
    return doubts


def join(point: Point, now: LinkInfo) -> list[str]:
    """Give a point what a worker says of its link, unless its earlier frames had another."""
    old, doubts = point.info, []
    if old and point.frames and old != now:
        if old.bits_per_frame != now.bits_per_frame:
            raise ValueError(
                f"the frames of {point.label!r} had {old.bits_per_frame} bits, and now have "
                f"{now.bits_per_frame}. {ELSEWHERE}"
            )
        if not is_same(point, now) and old.traced_with != now.traced_with:
            doubts = _by_probe(point, now)
        now = now.model_copy(update={"probe": old.probe})
    elif now.probe and not point.frames:
        untraced = [place for place, part in now.parts.items() if not part.graph]
        doubts = [
            f"the {place} of {point.stem!r} cannot be traced, so a change to it is told only by "
            "the errors in two batches. After a change, use another folder"
            for place in untraced[:1]
        ]
    point.info = now
    return doubts


def _by_probe(point: Point, now: LinkInfo) -> list[str]:
    assert point.info
    for was, current in zip(point.info.probe or (), now.probe or (), strict=False):
        if np.abs(np.subtract(was, current)).sum() > PROBE_TOLERANCE * sum(was):
            raise ValueError(
                f"{point.label!r} has changed since its earlier frames, or draws without Sionna's "
                f"seed: the same frames now give other errors. {ELSEWHERE}"
            )
    if point.info.traced_with == now.traced_with:
        return []
    return [
        f"earlier frames of {point.stem!r} are from another version of a library, or another "
        "processor, so a change to a part of yours is told only by the errors in two batches. If "
        "one has changed, simulate it anew in another folder"
    ]
