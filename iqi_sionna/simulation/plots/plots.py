"""A figure of results: its panels, title and legend, and its file."""

import io
import math
import textwrap
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.files import write_atomically
from iqi_sionna._support.text import printable
from iqi_sionna.simulation.plots import drawing, maps
from iqi_sionna.simulation.plots.curves import Curve, Results, by_panel, on_one_axis, renamed
from iqi_sionna.simulation.plots.styles import STYLES, Style
from iqi_sionna.simulation.results.crossings import RATES, Target
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.results.yields import DEVICE_AXIS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
_MAX_LEGEND = 32
_MAX_TITLES = 4
_MAX_PANELS = 12


def plot(
    results: Results,
    path: str | PathLike[str] | None = None,
    *,
    metric: str | None = None,
    title: str | None = None,
    style: str = "screen",
    panels: str | None = None,
    axis: str | None = None,
    target_ber: float | None = None,
    target_bler: float | None = None,
    labels: Mapping[str, str] | None = None,
    intervals: bool = True,
    map: bool = False,
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw a result, or overlay several, and give the Matplotlib figure.

    Args:
        results: one or several. A mapping's keys start their labels.
        path: a file to save as, which ends in `.png`, `.pdf` or `.svg`.
        metric: `ber`, `bler` or `throughput`; the result's own by default.
        title: in place of the result's.
        style: `screen`, or `ieee`: one column wide, in grey, and without the result's title.
        panels: a setting, each of whose values gets a panel; `""` for a single one.
        axis: `snr_db` or `ebno_db`, whichever was swept; the first result's by default.
        target_ber, target_bler: a line to draw, or on a map a contour.
        labels: new labels by the old ones.
        intervals: `False` hides the bars.
        map: draw a result with two numeric axes as a map, with a panel for each receiver.
        ax: axes of your own to draw on, with the legend inside.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> plot(run(study), "ber.pdf").axes[0].get_xlabel()
    'SNR (dB)'
    """
    import matplotlib

    from iqi_sionna.simulation.plots.figure import PLAIN_TEXT, NotebookFigure

    suffix = path and known_name("plot format", Path(path).suffix.lstrip("."), FORMATS)
    look = STYLES[known_name("style", style, STYLES)]
    named = renamed(on_one_axis(results, axis), labels or {})
    first, target = next(iter(named.values())), Target.of(target_ber, target_bler)
    if ax is not None and (panels or first.learning_curves):
        raise ValueError("ax holds one panel: leave it out for panels or learning curves")
    metric = "" if first.learning_curves else _metric(metric, first, target, map)
    if target:
        target.check(None if map else "blocks" if first.learning_curves else first.axis)
    if panels is None and ax is None and any(first.panels in p.settings for p in first.points):
        panels = None if map else first.panels
    if map and panels:
        raise ValueError("a map has a panel for each curve: leave out panels")
    groups = by_panel(named, panels or "")
    mapped = maps.as_maps(groups.get("", []), first.axis) if map else None
    titles = list(mapped.panels if mapped else groups)
    most = _MAX_PANELS if ax is None else 1
    if len(titles) > most:
        what = f"panels: {panels} has" if panels else "map: its panels take"
        raise ValueError(f"{what} {len(titles)} values, and the limit is {most}")
    settings = PLAIN_TEXT | look.settings
    with matplotlib.rc_context(settings):
        figure: Any = (
            NotebookFigure(layout="constrained") if ax is None else ax.get_figure(root=True)
        )
        if first.learning_curves:
            legend = drawing.draw_learning_curves(figure, named, look.colours, look.lines)
        else:
            axes = _panel_axes(figure, len(titles), look) if ax is None else [ax]
            if mapped:
                colours = "Greys" if look.is_column else "viridis_r"
                legend = maps.draw_maps(axes, mapped, metric, target, intervals, colours)
            else:
                legend = _draw_panels(axes, groups, look, first.axis, metric, target, intervals)
            _name_panels(axes, titles)
        lines = [title] if title is not None else [] if look.is_column else _titles(named)
        heading = "\n".join(_wrapped(line, 60 if look.is_column or ax else 95) for line in lines)
        if ax is None:
            figure.settings = settings
            _finish(figure, heading, legend, look, map)
        else:
            ax.set_title(heading or ax.get_title())
            _add_legend(ax, legend, 34)
        if path:
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=400 if look.is_column else 130)
            write_atomically(Path(path), image.getvalue())
    return figure


def _metric(chosen: str | None, result: Result, target: Target | None, is_map: bool) -> str:
    """A target BLER chooses its metric. A map and a distribution over devices are of a rate."""
    is_rate = is_map or result.axis == DEVICE_AXIS
    follows_target = target and (is_rate or target.metric == "bler")
    own = "bler" if is_rate and result.metric not in RATES else result.metric
    default = target.metric if target and follows_target else own
    metric = known_name("metric", chosen or default, RATES if is_rate else drawing.PLOT_METRICS)
    if target and follows_target and metric != target.metric:
        raise ValueError(f"target_{target.metric}: it cannot be drawn on a plot of the {metric}")
    return metric


def _name_panels(axes: list["Axes"], titles: list[str]) -> None:
    for panel, title in zip(axes, titles, strict=False):
        if title:
            is_modulation = title.endswith(("psk", "qam")) and "," not in title
            panel.set_title(_wrapped(title.upper() if is_modulation else title, 40))
        place = panel.get_subplotspec()
        if len(axes) > 1 and place and not place.is_first_col():
            panel.set_ylabel("")


def _panel_axes(figure: "Figure", count: int, look: Style) -> list["Axes"]:
    columns = 1 if look.is_column else 2 if count == 4 else max(min(count, 3), 1)
    rows = max(math.ceil(count / columns), 1)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(max(count, 1))]
    for other in axes[1:]:
        other.sharex(axes[0])
    return axes


def _draw_panels(
    axes: list["Axes"],
    groups: dict[str, list[Curve]],
    look: Style,
    axis: str,
    metric: str,
    target: Target | None,
    intervals: bool,
) -> drawing.Legend:
    everything = [curve for curves in groups.values() for curve in curves]
    looks, legend, keys = look.looks(everything), drawing.Legend(), drawing.Legend()
    rate = target.rate if target and target.metric == metric else None
    for panel, curves in zip(axes, groups.values(), strict=False):
        if axis == DEVICE_AXIS:
            own, more = drawing.draw_devices(panel, curves, looks, metric, rate, intervals)
        else:
            had_data, (bottom, top) = panel.has_data(), panel.get_ylim()
            own, more = drawing.draw_curves(panel, curves, looks, axis, metric, intervals)
            drawing.scale_rates(panel, everything, metric, rate)
            if had_data and bottom > 0:
                panel.set_ylim(min(bottom, panel.get_ylim()[0]), max(top, panel.get_ylim()[1]))
        legend, keys = legend | own, keys | more
        if rate:
            line = panel.axvline if axis == DEVICE_AXIS else panel.axhline
            keys[str(target)] = line(rate, color="grey", lw=0.6)
    return legend | keys


def _finish(
    figure: "Figure", heading: str, legend: drawing.Legend, look: Style, is_map: bool
) -> None:
    """Give the figure its size, its title and its legend."""
    place = figure.axes[0].get_subplotspec() if figure.axes else None
    rows, columns = place.get_gridspec().get_geometry() if place else (1, 1)
    figure.suptitle(heading).set_in_layout(bool(heading))
    if not look.is_column:
        figure.set_size_inches(
            max(9, 2.5 + 4.2 * columns), max(5.2, 2.6 * rows + 1.2 * rows * (columns > 1))
        )
        if is_map:
            figure.set_size_inches(2 + 3.6 * columns, 1.2 + 3.3 * rows)
            _add_legend(figure, legend, 34, loc="outside lower center", ncols=3, frameon=False)
        else:
            _add_legend(figure, legend, 34, loc="outside right center")
        return
    across = 2 if max(map(len, legend), default=0) <= 27 else 1
    legend_lines = math.ceil(len(legend) / across) if len(legend) <= _MAX_LEGEND else 0
    lines = legend_lines + len(heading.splitlines())
    figure.set_size_inches(3.5, 0.3 + 2.1 * rows + 0.15 * lines)
    _add_legend(
        figure,
        legend,
        60,
        loc="outside lower center",
        ncols=across,
        frameon=False,
        columnspacing=1,
        labelspacing=0.3,
        handlelength=2.8,
    )


def _add_legend(owner: Any, legend: drawing.Legend, width: int, **options: Any) -> None:
    """Draw the legend, with the entries that the axes have already."""
    old = getattr(owner, "legend_", None)
    if old:
        legend = getattr(old, "iqi_entries", {}) | legend
    if not options:
        handles, labels = owner.get_legend_handles_labels()
        legend = dict(zip(labels, handles, strict=True)) | legend
    if 0 < len(legend) <= _MAX_LEGEND:
        drawn = owner.legend(legend.values(), ["."] * len(legend), **options)
        drawn.iqi_entries = legend
        # Matplotlib would hide a label that starts with an underscore.
        for text, label in zip(drawn.get_texts(), legend, strict=True):
            text.set_text(_wrapped(label, width))


def _titles(named: dict[str, Result]) -> list[str]:
    """Return the title that all results share, or else each one's own while they fit."""
    titles = {result.title for result in named.values()}
    if len(titles) == 1:
        return list(titles)
    own = [name + result.title for name, result in named.items() if result.title]
    return own if len(own) <= _MAX_TITLES else []


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width)
