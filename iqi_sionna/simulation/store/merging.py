"""The one merge of what a folder has saved and what a run has planned."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from iqi_sionna._support.digest import canonical
from iqi_sionna.simulation.experiment.settings import system_values
from iqi_sionna.simulation.results.points import SNR_AXES, Point
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.store.comparing import ELSEWHERE

Values = dict[str, Any]


class OtherSettingsError(ValueError):
    """A folder holds a run that this one neither repeats nor adds to."""


def merge(saved: Result, result: Result, folder: Path) -> None:
    """Give the planned `result` the progress of `saved`, and the points that only that has."""
    try:
        matches, others = match_points(saved, result)
    except ValueError as error:
        message = f"{folder} holds a run with other settings: {error}. {ELSEWHERE}"
        raise OtherSettingsError(message) from None
    is_same_rule = (saved.stop, saved.metric) == (result.stop, result.metric)
    pairs = list(zip(matches, result.points, strict=True))
    for old, new in pairs:
        if old and old.frames:
            new.batch_size, new.info, new.tally = old.batch_size, old.info, old.tally
            new.stopped = old.stopped
            # What has finished stays so, though a later release may draw its interval wider.
            if not is_same_rule or old.stopped == "unfinished":
                result.update_stop(new)
    if others:
        renewed = {id(old): new for old, new in pairs}
        added = [new for old, new in pairs if old is None]
        result.points = [renewed.get(id(point), point) for point in saved.points] + added
    result.learning_curves = saved.learning_curves
    result.device, result.versions = saved.device, saved.versions
    result.add_warnings(saved.warnings)


def match_points(saved: Result, result: Result) -> tuple[list[Point | None], list[Point]]:
    """Return the saved point for each of the result's, and the saved ones that it does not name.

    A run that names all saved points may add any. One that does not may only add places on the
    axis and receivers, so that a mistyped folder is never taken for an addition. Its curves
    keep their saved labels.
    """
    if bool(saved.learning_curves) != bool(result.learning_curves):
        raise ValueError(f"it measured {saved.metric}, not {result.metric}")
    _require_same({"seed": saved.seed}, {"seed": result.seed})
    for old, new in zip(saved.learning_curves, result.learning_curves, strict=False):
        _require_same(old.settings | {"frames": old.frames}, new.settings | {"frames": new.frames})
    _require_same(*({"number of curves": len(run.learning_curves)} for run in (saved, result)))

    matches, others = _paired(saved, result, across_labels=True)
    if not others:
        renamed = {(a.label, b.label): 0 for a, b in zip(matches, result.points, strict=True) if a}
        result.add_warnings(
            f"the saved curve {a!r} is now labelled {b!r}" for a, b in renamed if a != b
        )
        return matches, others
    _require_same({"axis": saved.axis}, {"axis": result.axis})
    _take_saved_labels(saved, result)
    matches, others = _paired(saved, result, across_labels=False)
    _require_additions(
        [x for x, match in zip(result.points, matches, strict=True) if not match], saved
    )
    return matches, others


def _paired(
    saved: Result, result: Result, across_labels: bool
) -> tuple[list[Point | None], list[Point]]:
    free: dict[str, list[Point]] = {}
    for point in saved.points:
        free.setdefault(canonical(point.settings), []).append(point)

    def take(point: Point, any_label: bool) -> Point | None:
        equals = free.get(canonical(point.settings), [])
        fitting = [i for i, each in enumerate(equals) if any_label or each.label == point.label]
        return equals.pop(fitting[0]) if fitting else None

    matches = [take(point, False) for point in result.points]
    if across_labels:
        matches = [match or take(x, True) for match, x in zip(matches, result.points, strict=True)]
    return matches, [point for points in free.values() for point in points]


def _take_saved_labels(saved: Result, result: Result) -> None:
    """Labels depend on what else a command sweeps, and a curve has to stay whole."""

    def settings(points: list[Point]) -> frozenset[str]:
        return frozenset(canonical(_of_curve(point, saved.axis)) for point in points)

    old, new = saved.by_label(), result.by_label()
    unnamed: dict[frozenset[str], list[str]] = {}
    for label in old:
        if label not in new:
            unnamed.setdefault(settings(old[label]), []).append(label)
    for label, points in new.items():
        # The values of `over` do not show two links to be the same.
        is_known = "link" not in points[0].settings or saved.axis in SNR_AXES
        twins = unnamed.get(settings(points)) if is_known and label not in old else None
        kept = twins.pop(0) if twins else label
        if kept != label:
            result.add_warnings([f"{label!r} is the saved curve {kept!r}, and keeps that label"])
        for point in points if kept in old else ():
            first = old[kept][0]
            point.label, point.variant, point.coordinates = kept, first.variant, first.coordinates


def _without(settings: Values, names: Sequence[str]) -> Values:
    return {name: value for name, value in settings.items() if name not in names}


def _of_curve(point: Point, axis: str) -> Values:
    """Return the settings that a curve's points share. Along `over`, each has its own link."""
    return _without(point.settings, [axis] if axis in SNR_AXES else [axis, "link"])


def _require_additions(points: list[Point], saved: Result) -> None:
    """Refuse any new point that is more than a new place on the axis or a new receiver."""

    def system(point: Point) -> Values:
        return _without(system_values(point.settings), [saved.axis, "warmup_blocks"])

    def require_among(own: Values, theirs: dict[str, Values]) -> None:
        if canonical(own) not in theirs:
            _require_same(min(theirs.values(), key=lambda x: len(_differences(x, own))), own)

    systems = {canonical(each): each for each in map(system, saved.points)}
    taken = {(point.label, point.x): point for point in saved.points}
    curves: dict[str, dict[str, Values]] = {}
    for point in saved.points:
        shared = _of_curve(point, saved.axis)
        curves.setdefault(point.label, {})[canonical(shared)] = shared
    for point in points:
        is_swept = "link" in point.settings
        if is_swept and (point.label, point.x) in taken:
            _require_same(taken[point.label, point.x].settings, point.settings)
        if point.label in curves:
            require_among(_of_curve(point, saved.axis), curves[point.label])
        # A new link of `sweep` brings its own settings, whatever their names.
        elif not (is_swept and "link" in saved.points[0].settings):
            require_among(system(point), systems)


def _differences(old: Values, new: Values) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def _require_same(old: Values, new: Values) -> None:
    names = _differences(old, new)
    if "link" in names:
        raise ValueError("its link is another, or has changed since its earlier frames")

    def described(name: str) -> str:
        was, now = (str(each.get(name, "the default")) for each in (old, new))
        return f"its {name} is {was:.60}, not {now:.60}"

    if names:
        raise ValueError("; ".join(map(described, names)))
