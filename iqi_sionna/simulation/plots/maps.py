"""A result with two numeric axes as a map, with the contour of a target."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from iqi_sionna.simulation.plots import drawing
from iqi_sionna.simulation.plots.curves import Curve
from iqi_sionna.simulation.results.crossings import Target
from iqi_sionna.simulation.results.points import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Maps(NamedTuple):
    """The two axes, and each panel's points by its title."""

    x: str
    y: str
    panels: dict[str, list[Point]]


def as_maps(curves: Sequence[Curve], axis: str) -> Maps:
    """The second axis is the first number that the sweep repeats the curves for."""
    curves = [curve for curve in curves if curve.points]
    taken: dict[str, set[Any]] = {}
    for curve in curves:
        for key, (value, _) in curve.points[0].coordinates.items():
            if type(value) in (int, float):
                taken.setdefault(key, set()).add(value)
    second = next((key for key, values in taken.items() if len(values) > 1), None)
    if second is None or len({point.x for curve in curves for point in curve.points}) < 2:
        raise ValueError(
            f"map: it needs two numeric axes with several values each, and this result has "
            f"{axis if second is None else second} alone. Sweep another number beside it"
        )
    panels: dict[str, list[Point]] = {}
    for curve in curves:
        first = curve.points[0]
        if second in first.coordinates:
            others = (each.text for key, each in first.coordinates.items() if key != second)
            panels.setdefault(", ".join([first.stem, *others]), []).extend(curve.points)
    return Maps(axis, second, panels)


def draw_maps(
    axes: Sequence["Axes"],
    maps: Maps,
    metric: str,
    target: Target | None,
    intervals: bool,
    colours: str,
) -> drawing.Legend:
    """Draw them with Matplotlib's colour map `colours`, and return the legend's entries."""
    from matplotlib.colors import LogNorm
    from matplotlib.patheffects import withStroke

    rates = [getattr(point, metric) for points in maps.panels.values() for point in points]
    shown = [rate.value or rate.high for rate in rates]
    norm, keys = LogNorm(min(shown), max(*shown, 1.01 * min(shown))), drawing.Legend()
    # Black stays visible on any colour within a white rim.
    rim: Any = {"path_effects": [withStroke(linewidth=2.5, foreground="white")]}
    dotted: Any = {"linestyle": ":", "linewidth": 0.9, **rim}
    for panel, points in zip(axes, maps.panels.values(), strict=False):
        x, y, (value, low, high) = _on_grid(points, maps.y, metric)
        bounded = np.where(value == 0, high, value)
        mesh = panel.pcolormesh(x, y, bounded, norm=norm, cmap=colours, rasterized=True)
        rows, columns = np.nonzero(value == 0)
        if len(rows):
            cross: Any = {"marker": "x", "linestyle": "none", "color": "black", "markersize": 3}
            (keys["no errors: 95 % upper bound"],) = panel.plot(x[columns], y[rows], **cross, **rim)
        if target and min(len(x), len(y)) > 1:
            keys |= _contour(panel, x, y, bounded, target.rate, str(target), linewidth=1.3, **rim)
            for end in (low, high) if intervals else ():
                keys |= _contour(panel, x, y, end, target.rate, "its 95 % interval", **dotted)
        if target and not np.nanmin(bounded) < target.rate < np.nanmax(bounded):
            where = "below" if np.nanmax(bounded) <= target.rate else "above"
            text = panel.text(0.5, 0.5, f"all {where} {target}", ha="center", **rim)
            text.set_transform(panel.transAxes)
        drawing.name_axis(panel.xaxis, maps.x, x)
        drawing.name_axis(panel.yaxis, maps.y, y)
    figure: Any = axes[0].get_figure()
    scale = figure.colorbar(mesh, ax=list(axes), label=drawing.PLOT_METRICS[metric])
    drawing.write_powers_of_ten(scale.ax.yaxis)
    return keys


def _contour(
    panel: "Axes", x: Any, y: Any, rates: Any, target: float, name: str, **look: Any
) -> drawing.Legend:
    """Draw where the rates pass the target, by straight lines through their logarithms."""
    from matplotlib.lines import Line2D

    # The lower end of a point without errors is zero.
    logs = np.log(np.maximum(rates / target, 1e-3))
    if not np.nanmin(logs) < 0 < np.nanmax(logs):
        return {}
    panel.contour(x, y, logs, [0], colors="black").set(**look)
    return {name: Line2D([], [], color="black", **look)}


def _on_grid(points: Sequence[Point], second: str, metric: str) -> tuple[Any, Any, Any]:
    """Return both axes, and `[value or end, y, x]` with NaN where no point was measured."""
    x, columns = np.unique([point.x for point in points], return_inverse=True)
    y, rows = np.unique([point.coordinates[second].value for point in points], return_inverse=True)
    rates = np.full((3, len(y), len(x)), np.nan)
    rates[:, rows, columns] = np.transpose([getattr(point, metric) for point in points])
    return x, y, rates
