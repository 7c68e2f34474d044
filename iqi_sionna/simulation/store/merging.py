"""The one merge of what a folder has saved and what a run has planned."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from iqi_sionna._support.fingerprint import Fingerprint
from iqi_sionna.simulation.experiment.experiment import DEFAULT_WARMUP, Experiment, Planned
from iqi_sionna.simulation.experiment.settings import RECEIVER_CODE, system_values
from iqi_sionna.simulation.planning.link_axes import SNR_AXES
from iqi_sionna.simulation.results.points import LinkInfo, Point
from iqi_sionna.simulation.results.result import Result, load_result
from iqi_sionna.spec.revisions import COUNTS_VERSION, Revision

ELSEWHERE = "Choose another output folder; nothing was changed"
Values = dict[str, Any]


class OtherSettingsError(ValueError):
    """A folder holds a run that this one neither repeats nor adds to."""


def plan_beside(experiment: Experiment, saved: Sequence[Point]) -> list[Planned]:
    """The plan, with the warm-up that a saved run chose where the experiment leaves it open."""
    plan, known = experiment.plan(), {_key(point.settings) for point in saved}
    warmups = {x for p in saved if (x := p.settings.get("warmup_blocks", 0)) >= DEFAULT_WARMUP}

    def found(plan: list[Planned]) -> int:
        return sum(_key(planned.settings.values()) in known for planned in plan)

    if not warmups or found(plan) == len(plan):
        return plan
    return max([*(experiment.plan(x) for x in sorted(warmups)), plan], key=found)


def load_with_versions(folder: Path) -> Result:
    """The saved result, with the `counts_version` of each point that another release counted."""
    saved = load_result(folder)
    for point in saved.points:
        version = saved.counts_version if point.counts_version is None else point.counts_version
        point.counts_version = None if version == COUNTS_VERSION else version
    return saved


def merge(saved: Result, result: Result, revisions: Sequence[Revision], folder: Path) -> None:
    """Give the planned `result` the progress of `saved`, and the saved points that it leaves out.

    `revisions` has one for each of its points.
    """
    try:
        matches, others = match_points(saved, result)
    except ValueError as error:
        message = f"{folder} holds a run with other settings: {error}. {ELSEWHERE}"
        raise OtherSettingsError(message) from None
    is_same_rule, outdated = (saved.stop, saved.metric) == (result.stop, result.metric), {}
    unfinished = []
    for old, new, revision in zip(matches, result.points, revisions, strict=True):
        if old and old.frames:
            new.batch_size, new.info, new.tally = old.batch_size, old.info, old.tally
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
    result.learning_curves, result.format_version = saved.learning_curves, saved.format_version
    result.device, result.versions = saved.device, saved.versions
    result.add_warnings([*saved.warnings, *outdated.values()])


def _why_outdated(version: int | None, revision: Revision) -> str | None:
    if version is None:
        return None
    if not 1 <= version <= COUNTS_VERSION:
        return "its counts may differ from this one's"
    return revision[1] if revision and version < revision[0] else None


def confirm_parts(point: Point, now: LinkInfo) -> list[str]:
    """Refuse a user's part that has changed since the point's frames, or say what is open."""
    if not ((old := point.info) and point.frames):
        return []
    doubts, missing = [], Fingerprint(None, "")
    for place in {**old.fingerprints, **now.fingerprints}:
        was, current = (each.fingerprints.get(place, missing) for each in (old, now))
        name = f"the {place} of {point.label!r}"
        if None not in (was.weights, current.weights) and was.weights != current.weights:
            raise ValueError(
                f"{name} has other weights than for its earlier frames. If it was trained again, "
                "choose another folder. Otherwise let its function load or seed its weights, since "
                "each process calls it anew"
            )
        if was.graph == current.graph:
            continue
        if old.traced_with == now.traced_with:
            raise ValueError(
                f"{name} has changed since its earlier frames: in its code, in a value that it "
                f"reads, or in one that it draws without a seed. {ELSEWHERE}"
            )
        if now.overrides_call and not old.receiver_graph and RECEIVER_CODE in point.settings:
            raise ValueError(f"an earlier release skipped the call of {name}. {ELSEWHERE}")
        doubts.append("another version of a library, or another processor" if was.graph else "")
    alike = "code and weights are" if RECEIVER_CODE in point.settings else "first few frames are"
    return [
        f"there is no telling whether a part of {point.label!r} has changed, since its earlier "
        f"frames are from {cause or 'an earlier release'}. Its {alike} the same. If it has changed "
        "all the same, simulate it anew in another folder"
        for cause in doubts[:1]
    ]


def match_points(saved: Result, result: Result) -> tuple[list[Point | None], list[Point]]:
    """For each of the result's points its saved one, and the saved ones that it does not name.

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
    for point, match in zip(result.points, matches, strict=True):
        if not match:
            _require_addition(point, saved)
    return matches, others


def _paired(
    saved: Result, result: Result, across_labels: bool
) -> tuple[list[Point | None], list[Point]]:
    free: dict[str, list[Point]] = {}
    for point in saved.points:
        free.setdefault(_key(point.settings), []).append(point)

    def take(point: Point, any_label: bool) -> Point | None:
        equals = free.get(_key(point.settings), [])
        fitting = [i for i, each in enumerate(equals) if any_label or each.label == point.label]
        return equals.pop(fitting[0]) if fitting else None

    matches = [take(point, False) for point in result.points]
    if across_labels:
        # A probe's few frames do not tell a link from one under another label.
        both = zip(matches, result.points, strict=True)
        matches = [match or take(point, not point.probe) for match, point in both]
    return matches, [point for points in free.values() for point in points]


def _take_saved_labels(saved: Result, result: Result) -> None:
    """Labels depend on what else a command sweeps, and a curve has to stay whole."""

    def curves(run: Result) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {}
        for point in run.points:
            found.setdefault(point.label, set()).add(_key(_of_curve(point, saved.axis)))
        return found

    old, new = curves(saved), curves(result)
    unnamed = {label: settings for label, settings in old.items() if label not in new}
    variants = {point.label: point.variant for point in saved.points}
    for label, settings in new.items():
        points = [point for point in result.points if point.label == label]
        twins = [other for other in unnamed if unnamed[other] == settings]
        # Neither a probe nor the values of `over` show two links to be the same.
        is_known = not points[0].probe and (
            "link" not in points[0].settings or saved.axis in SNR_AXES
        )
        if twins and label not in old and is_known:
            result.add_warnings(
                [f"{label!r} is the saved curve {twins[0]!r}, and keeps that label"]
            )
            label = twins[0]
            del unnamed[label]
        for point in points:
            point.label, point.variant = label, variants.get(label, point.variant)


def _key(settings: Values) -> str:
    return json.dumps(settings, sort_keys=True)


def _without(settings: Values, names: Sequence[str]) -> Values:
    return {name: value for name, value in settings.items() if name not in names}


def _of_curve(point: Point, axis: str) -> Values:
    """The settings that a curve's points share. Along `sweep`'s `over`, each has its own link."""
    return _without(point.settings, [axis] if axis in SNR_AXES else [axis, "link"])


def _require_addition(point: Point, saved: Result) -> None:
    if curve := [other for other in saved.points if other.label == point.label]:
        own, *theirs = (_of_curve(each, saved.axis) for each in (point, *curve))
        # Its place on the axis is taken by another link.
        for other in (each for each in curve if each.x == point.x and "link" in point.settings):
            _require_same(other.settings, point.settings)
    else:
        # A new link of `sweep` brings its own settings, whatever their names.
        if "link" in point.settings and "link" in saved.points[0].settings:
            return
        free = [saved.axis, "warmup_blocks"]
        own, *theirs = (_without(system_values(p.settings), free) for p in (point, *saved.points))
    _require_same(min(theirs, key=lambda other: len(_differences(other, own))), own)


def _differences(old: Values, new: Values) -> list[str]:
    return [name for name in {**old, **new} if old.get(name) != new.get(name)]


def _require_same(old: Values, new: Values) -> None:
    names = _differences(old, new)
    if "link" in names:
        raise ValueError("its link is another, or has changed since its earlier frames")
    if RECEIVER_CODE in names and "receiver" not in names:
        raise ValueError(f"receiver {new.get('receiver')!r} has changed since, in code or weights")

    def described(name: str) -> str:
        was, now = (str(each.get(name, "the default")) for each in (old, new))
        return f"its {name} is {was:.60}, not {now:.60}"

    if names:
        raise ValueError("; ".join(described(x) for x in names if x != RECEIVER_CODE))
