"""The one merge of what a folder has saved and what a run has planned."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from iqi_sionna.model.revisions import COUNTS_VERSION, Revision
from iqi_sionna.simulation.output.points import LinkInfo, Point
from iqi_sionna.simulation.output.results import Result
from iqi_sionna.simulation.spec.experiment import DEFAULT_WARMUP, Experiment, Planned
from iqi_sionna.simulation.spec.settings import RECEIVER_CODE, system_values

ELSEWHERE = "Choose another output folder; nothing was changed"
Values = dict[str, Any]


def plan_beside(experiment: Experiment, saved: Sequence[Point]) -> list[Planned]:
    """The plan, with the warm-up that a saved run chose where the experiment leaves it open."""
    plan, known = experiment.plan(), {_key(point.settings) for point in saved}
    warmups = {x for p in saved if (x := p.settings.get("warmup_blocks", 0)) >= DEFAULT_WARMUP}

    def found(plan: list[Planned]) -> int:
        return sum(_key(planned.settings.values()) in known for planned in plan)

    if not warmups or found(plan) == len(plan):
        return plan
    return max([*(experiment.plan(x) for x in sorted(warmups)), plan], key=found)


def merge(saved: Result, result: Result, revisions: Sequence[Revision], folder: Path) -> None:
    """Give the planned `result` the progress of `saved`, and the saved points that it leaves out.

    `revisions` has one for each of its points.
    """
    try:
        matches, others = match_points(saved, result)
    except ValueError as error:
        message = f"{folder} holds a run with other settings: {error}. {ELSEWHERE}"
        raise ValueError(message) from None
    for point in saved.points:
        version = saved.counts_version if point.counts_version is None else point.counts_version
        point.counts_version = None if version == COUNTS_VERSION else version
    is_same_rule, outdated = (saved.stop, saved.metric) == (result.stop, result.metric), {}
    unfinished = []
    for old, new, revision in zip(matches, result.points, revisions, strict=True):
        if old and old.frames:
            new.batch_size, new.facts, new.tally = old.batch_size, old.facts, old.tally
            new.stopped = old.stopped
            # What has finished stays so, though a later release may draw its interval wider.
            if not is_same_rule or old.stopped == "unfinished":
                result.update_stop(new)
        unfinished += [new] * (new.stopped == "unfinished")
        if old and old.frames and (reason := _why_outdated(old.counts_version, revision)):
            new.counts_version, new.stopped = old.counts_version, old.stopped
            outdated[new.label] = (
                f"curve {new.label!r} was simulated by another release of iqi-sionna, and "
                f"{reason}. It is kept, but not extended: simulate it anew in another folder"
            )
    if unfinished and all(point.counts_version is not None for point in unfinished):
        raise ValueError(f"{folder}: {outdated[unfinished[0].label]}. Nothing was changed")
    if others:
        renewed = {id(old): new for old, new in zip(matches, result.points, strict=True)}
        added = [new for old, new in zip(matches, result.points, strict=True) if old is None]
        result.points = [renewed.get(id(point), point) for point in saved.points] + added
    result.courses, result.format_version = saved.courses, saved.format_version
    result.device, result.versions = saved.device, saved.versions
    result.add_warnings([*saved.warnings, *outdated.values()])


def _why_outdated(version: int | None, revision: Revision) -> str | None:
    if version is None:
        return None
    if not 1 <= version <= COUNTS_VERSION:
        return "its counts may differ from this one's"
    return revision[1] if revision and version < revision[0] else None


def confirm_receiver(point: Point, now: LinkInfo) -> list[str]:
    """Refuse a custom receiver that has changed since the point's frames, or say what is open."""
    old, name = point.facts, f"the receiver of {point.label!r}"
    if not (old and point.frames and now.receiver_graph):
        return []
    if old.receiver_weights not in (None, now.receiver_weights):
        raise ValueError(
            f"{name} has other weights than for its earlier frames. If it was trained again, "
            "choose another folder. Otherwise let its function load or seed its weights, since "
            "each process calls it anew"
        )
    if old.receiver_graph == now.receiver_graph:
        return []
    if old.traced_with == now.traced_with:
        raise ValueError(
            f"{name} has changed since its earlier frames: its code is the same, but a value that "
            f"it reads is not, or it draws one without a seed. {ELSEWHERE}"
        )
    # A link that was built in Python has been known again by its outputs.
    if RECEIVER_CODE not in point.settings:
        return []
    if now.overrides_call and not old.receiver_graph:
        raise ValueError(f"an earlier release skipped the call of {name}. {ELSEWHERE}")
    cause = "another version of a library, or another processor"
    return [
        f"there is no telling whether {name} has changed, since its earlier frames are from "
        f"{cause if old.receiver_graph else 'an earlier release'}. Its code and weights are the "
        "same. If a value that it reads is not, simulate it anew in another folder"
    ]


def match_points(saved: Result, result: Result) -> tuple[list[Point | None], list[Point]]:
    """For each of the result's points its saved one, and the saved ones that it does not name.

    A run that names all saved points may add any. One that does not may only add places on the
    axis and receivers, so that a mistyped folder is never taken for an addition. Its curves
    keep their saved labels.
    """
    if bool(saved.courses) != bool(result.courses):
        raise ValueError(f"it measured {saved.metric}, not {result.metric}")
    _require_same({"seed": saved.seed}, {"seed": result.seed})
    for old, new in zip(saved.courses, result.courses, strict=False):
        _require_same(old.settings | {"frames": old.frames}, new.settings | {"frames": new.frames})
    _require_same(*({"number of curves": len(run.courses)} for run in (saved, result)))

    free: dict[str, list[Point]] = {}
    for point in saved.points:
        free.setdefault(_key(point.settings), []).append(point)
    matches = [_take(free.get(_key(point.settings), []), point.label) for point in result.points]
    others = [point for points in free.values() for point in points]
    if others:
        _require_same({"axis": saved.axis}, {"axis": result.axis})
        for point, match in zip(result.points, matches, strict=True):
            # Labels depend on what else a command sweeps, and a curve has to stay whole.
            own = _without(point.settings, [saved.axis])
            along = (
                other for other in saved.points if _without(other.settings, [saved.axis]) == own
            )
            if twin := match or next(along, None):
                point.label, point.variant = twin.label, twin.variant
            else:
                _require_addition(point, saved)
    return matches, others


def _key(settings: Values) -> str:
    return json.dumps(settings, sort_keys=True)


def _take(equals: list[Point], label: str) -> Point | None:
    labels = [point.label for point in equals]
    return equals.pop(labels.index(label) if label in labels else 0) if equals else None


def _without(settings: Values, names: Sequence[str]) -> Values:
    return {name: value for name, value in settings.items() if name not in names}


def _require_addition(point: Point, saved: Result) -> None:
    if curve := [other for other in saved.points if other.label == point.label]:
        own, theirs = (
            _without(point.settings, [saved.axis]),
            [_without(p.settings, [saved.axis]) for p in curve],
        )
    else:
        free = [saved.axis, "warmup_blocks"]
        own, *theirs = (_without(system_values(p.settings), free) for p in (point, *saved.points))
    _require_same(min(theirs, key=lambda other: len(_differences(other, own))), own)


def _differences(old: Values, new: Values) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def _require_same(old: Values, new: Values) -> None:
    for name in _differences(old, new):
        if name == RECEIVER_CODE:
            raise ValueError(
                f"receiver {new.get('receiver')!r} has changed since, in code or weights"
            )
        was, now = (str(each.get(name, "the default")) for each in (old, new))
        raise ValueError(f"its {name} is {was:.60}, not {now:.60}")
