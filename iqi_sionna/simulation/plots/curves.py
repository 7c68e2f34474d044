"""From results to the curves of a plot: their names, their axis and their panels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from iqi_sionna._support.checks import known_name
from iqi_sionna.simulation.experiment.labels import describe
from iqi_sionna.simulation.results.points import SNR_AXES, Point
from iqi_sionna.simulation.results.result import Result

Results = Result | Sequence[Result] | Mapping[str, Result]


class Curve(NamedTuple):
    label: str
    # The end of the label, which several curves may share.
    variant: str
    points: list[Point]


def on_one_axis(results: Results, axis: str | None = None) -> dict[str, Result]:
    """Return each result by what its labels start with. SNR and Eb/N0 become one `axis`."""
    results = [results] if isinstance(results, Result) else results
    if not isinstance(results, Mapping):
        results = {f"run {number}": result for number, result in enumerate(results, 1)}
    if not results:
        raise ValueError("there is no result to plot")
    axes = ["estimates" if result.learning_curves else result.axis for result in results.values()]
    axis = (
        axes[0] if axis is None else known_name("axis", axis.replace("-", "_"), {*SNR_AXES, *axes})
    )
    if len({*axes, axis}) > 1 and not {*axes, axis} <= set(SNR_AXES):
        raise ValueError(
            f"cannot overlay results over different axes: {', '.join(sorted({*axes, axis}))}"
        )
    return {
        f"{name}: " if len(results) > 1 else "": result if own == axis else _along(result, axis)
        for (name, result), own in zip(results.items(), axes, strict=True)
    }


def _along(result: Result, axis: str) -> Result:
    # Rivals differ in overhead, so the best has to be chosen on the axis that was swept.
    points = [point for curve in result.curves().values() for point in curve]
    for point in points:
        if getattr(point.info, axis) is None:
            raise ValueError(f"{point.label!r} is a link of your own, whose {axis} is not known")
    moved = [point.model_copy(update={"x": getattr(point.info, axis)}) for point in points]
    return result.model_copy(update={"axis": axis, "points": moved})


def renamed(named: Mapping[str, Result], labels: Mapping[str, str]) -> dict[str, Result]:
    """Give the results the labels that a plot shows, which start with their result's key.

    `labels` renames whole curves, or what stands before the swept values of several.
    """
    used, found = set(), {}

    def names(start: str, point: Point) -> tuple[str, str]:
        """Return its new label and variant."""
        for old, rest in ((point.label, ""), (point.stem, point.variant)):
            for key in (key for key in (start + old, old) if key in labels):
                used.add(key)
                return (start if key == old else "") + labels[key] + rest, rest
        return start + point.label, point.variant

    owners: dict[str, tuple[str, str]] = {}
    for start, result in named.items():
        points, learning_curves = [], []
        for point in result.points:
            label, variant = names(start, point)
            if owners.setdefault(label, (start, point.label)) != (start, point.label):
                raise ValueError(f"label: two curves would both be {label!r}")
            points.append(point.model_copy(update={"label": label, "variant": variant}))
        for curve in result.learning_curves:
            label, _ = names(start, Point(label=curve.label, x=0, settings={}))
            learning_curves.append(curve.model_copy(update={"label": label}))
        found[start] = result.model_copy(
            update={"points": points, "learning_curves": learning_curves}
        )
    for old in labels.keys() - used:
        known = [start + label for start, result in named.items() for label in result.labels]
        raise ValueError(f"label: there is no curve {old!r}. Known: {'; '.join(known)}")
    return found


def by_panel(named: Mapping[str, Result], setting: str) -> dict[str, list[Curve]]:
    """Return the `renamed` curves by their panel's title, with one for each value of `setting`."""
    everything = [point for result in named.values() for point in result.points]
    if setting:
        keys = {name for point in everything for name in point.settings}
        keys -= {result.axis for result in named.values()}
        setting = known_name("setting for panels", setting.replace("-", "_"), sorted(keys))
    given = (point.settings[setting] for point in everything if setting in point.settings)
    values = list({repr(value): value for value in given}.values())
    names = {repr(value): describe(setting, value, values) for value in values}

    def title_of(point: Point) -> str:
        if setting in point.settings:
            return names[repr(point.settings[setting])]
        return f"no {setting}" if setting else ""

    panels: dict[str, list[Curve]] = {}
    for result in named.values():
        planned = result.by_label()
        swept = dict.fromkeys(title_of(x) for x in result.points if setting in x.coordinates)
        for label, measured in result.curves().items():
            known = measured or planned[label]
            # A curve that the swept setting does not apply to stands in each of its panels.
            is_everywhere = bool(swept) and setting not in known[0].coordinates
            for title in swept if is_everywhere else dict.fromkeys(map(title_of, known)):
                points = [x for x in measured if is_everywhere or title_of(x) == title]
                short, variant = (_without(text, title) for text in (label, known[0].variant))
                panels.setdefault(title, []).append(Curve(short, variant, points))
    return panels


def _without(label: str, title: str) -> str:
    first, *others = label.split(", ")
    return ", ".join([first, *(part for part in others if part != title)])
