"""A figure of results: its panels, title and legend, and its file."""

import io
import math
import textwrap
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.files import write_atomically
from iqi_sionna._support.text import printable
from iqi_sionna.simulation.output import drawing
from iqi_sionna.simulation.output.crossings import check_target
from iqi_sionna.simulation.output.curves import Curve, Results, by_panel, on_one_axis
from iqi_sionna.simulation.output.results import Result
from iqi_sionna.simulation.output.styles import STYLES, Style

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
        target_ber: a line to draw.
        ax: axes of your own to draw on, with the legend inside.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> plot(run(study), "ber.pdf").axes[0].get_xlabel()
    'SNR (dB)'
    """
    import matplotlib

    from iqi_sionna.simulation.output.figure import PLAIN_TEXT, NotebookFigure

    suffix = path and known_name("plot format", Path(path).suffix.lstrip("."), FORMATS)
    look, named = STYLES[known_name("style", style, STYLES)], on_one_axis(results, axis)
    first = next(iter(named.values()))
    if ax is not None and (panels or first.courses):
        raise ValueError("ax holds one panel: leave it out for panels or learning curves")
    metric = (
        "" if first.courses else known_name("metric", metric or first.metric, drawing.PLOT_METRICS)
    )
    if target_ber is not None:
        check_target(target_ber, "blocks" if first.courses else first.axis)
    if panels is None and ax is None and any(first.panels in p.settings for p in first.points):
        panels = first.panels
    groups = by_panel(named, panels or "")
    if len(groups) > _MAX_PANELS:
        raise ValueError(
            f"panels: {panels} has {len(groups)} values, and the limit is {_MAX_PANELS}"
        )
    with matplotlib.rc_context(settings := PLAIN_TEXT | look.settings):
        figure: Any = (
            NotebookFigure(layout="constrained") if ax is None else ax.get_figure(root=True)
        )
        if first.courses:
            legend = drawing.draw_learning_curves(figure, named, look.colours, look.lines)
        else:
            axes = _panel_axes(figure, len(groups), look) if ax is None else [ax]
            legend = _draw_panels(axes, groups, look, first.axis, metric, target_ber)
        lines = [title] if title is not None else [] if look.is_column else _titles(named)
        heading = "\n".join(_wrapped(line, 60 if look.is_column or ax else 95) for line in lines)
        if ax is None:
            figure.settings = settings
            _finish(figure, heading, legend, look)
        else:
            ax.set_title(heading or ax.get_title())
            _add_legend(ax, legend, 34)
        if path:
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=400 if look.is_column else 130)
            write_atomically(Path(path), image.getvalue())
    return figure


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
    target_ber: float | None,
) -> drawing.Legend:
    everything = [curve for curves in groups.values() for curve in curves]
    looks, legend, keys = look.looks(everything), drawing.Legend(), drawing.Legend()
    for panel, (title, curves) in zip(axes, groups.items(), strict=False):
        had_data, limits = panel.has_data(), panel.get_ylim()
        own, more = drawing.draw_curves(panel, curves, looks, axis, metric)
        legend, keys = legend | own, keys | more
        drawing.scale_rates(panel, everything, metric)
        if had_data and limits[0] > 0:
            panel.set_ylim(min(limits[0], panel.get_ylim()[0]), max(limits[1], panel.get_ylim()[1]))
        if title:
            is_modulation = title.endswith(("psk", "qam"))
            panel.set_title(_wrapped(title.upper() if is_modulation else title, 40))
        if target_ber is not None and metric == "ber":
            keys[f"BER {target_ber:g}"] = panel.axhline(target_ber, color="grey", lw=0.6)
        if len(axes) > 1 and (place := panel.get_subplotspec()) and not place.is_first_col():
            panel.set_ylabel("")
    return legend | keys


def _finish(figure: "Figure", heading: str, legend: drawing.Legend, look: Style) -> None:
    """The size, the title and the legend."""
    place = figure.axes[0].get_subplotspec() if figure.axes else None
    rows, columns = place.get_gridspec().get_geometry() if place else (1, 1)
    figure.suptitle(heading).set_in_layout(bool(heading))
    if not look.is_column:
        figure.set_size_inches(
            max(9, 2.5 + 4.2 * columns), max(5.2, 2.6 * rows + 1.2 * rows * (columns > 1))
        )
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
    """With the entries that the axes have already."""
    if old := getattr(owner, "legend_", None):
        legend = getattr(old, "iqi_entries", {}) | legend
    if not options:
        handles, labels = owner.get_legend_handles_labels()
        legend = dict(zip(labels, handles, strict=True)) | legend
    if len(legend) <= _MAX_LEGEND:
        drawn = owner.legend(legend.values(), ["."] * len(legend), **options)
        drawn.iqi_entries = legend
        # Matplotlib would hide a label that starts with an underscore.
        for text, label in zip(drawn.get_texts(), legend, strict=True):
            text.set_text(_wrapped(label, width))


def _titles(named: dict[str, Result]) -> list[str]:
    """The title that all results share, or else each one's own while they fit."""
    titles = {result.title for result in named.values()}
    if len(titles) == 1:
        return list(titles)
    own = [name + result.title for name, result in named.items() if result.title]
    return own if len(own) <= _MAX_TITLES else []


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(printable(text), width)
