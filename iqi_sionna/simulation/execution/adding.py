"""Which of a run's points a folder has already, and whether the others may join them."""

import json
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from iqi_sionna.model.impairments import impairment_settings
from iqi_sionna.simulation.output.results import RUN_FILE, Point, Result, load_result
from iqi_sionna.simulation.spec.experiment import DEFAULT_WARMUP, Experiment, Planned
from iqi_sionna.simulation.spec.settings import RECEIVER_CODE, Settings

Folder = str | PathLike[str] | None
Values = dict[str, Any]
_LEVELS = ("snr_db", "ebno_db")


def saved_points(folder: Folder) -> list[Point]:
    """A first look, before the folder is locked."""
    return (
        load_result(folder).points
        if folder is not None and Path(folder, RUN_FILE).is_file()
        else []
    )


def plan_for(experiment: Experiment, folder: Folder) -> list[Planned]:
    """The plan, with the warm-up that a saved run chose where the experiment leaves it open."""
    plan, saved = experiment.plan(), saved_points(folder)
    known = {_key(point.settings) for point in saved}
    warmups = {
        x for point in saved if (x := point.settings.get("warmup_blocks", 0)) >= DEFAULT_WARMUP
    }

    def found(plan: list[Planned]) -> int:
        return sum(_key(planned.settings.values()) in known for planned in plan)

    if not warmups or found(plan) == len(plan):
        return plan
    return max([*(experiment.plan(x) for x in sorted(warmups)), plan], key=found)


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


def batch_size_beside(point: Point, saved: Sequence[Point]) -> int:
    """That which gives a new point the frames of the saved ones, or 0 for a free choice."""
    own = _system(point, _LEVELS)
    alike = (other for other in saved if other.frames and _system(other, _LEVELS) == own)
    return next((other.batch_size for other in alike), 0)


def _key(settings: Values) -> str:
    return json.dumps(settings, sort_keys=True)


def _take(equals: list[Point], label: str) -> Point | None:
    labels = [point.label for point in equals]
    return equals.pop(labels.index(label) if label in labels else 0) if equals else None


def _without(settings: Values, names: Sequence[str]) -> Values:
    return {name: value for name, value in settings.items() if name not in names}


def _system(point: Point, axes: Sequence[str]) -> Values:
    """The settings but for the receiver's and these."""
    names = {*Settings.model_fields, *impairment_settings(), "link"} - {"receiver", *axes}
    return {name: value for name, value in point.settings.items() if name in names}


def _require_addition(point: Point, saved: Result) -> None:
    if curve := [other for other in saved.points if other.label == point.label]:
        own, theirs = (
            _without(point.settings, [saved.axis]),
            [_without(p.settings, [saved.axis]) for p in curve],
        )
    else:
        free = [saved.axis, "link", "warmup_blocks"]
        own, *theirs = (_system(p, free) for p in (point, *saved.points))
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
