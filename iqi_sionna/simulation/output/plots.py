"""Drawing results. Users' text is never parsed as mathematics."""

import io
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from iqi_sionna._checks import known_name
from iqi_sionna._files import write_atomically
from iqi_sionna.simulation.output.results import Point, Result
from iqi_sionna.simulation.spec.overlays import FORMULAS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg")
PLOT_METRICS = {"ber": "BER", "bler": "BLER", "throughput": "Throughput (Mbit/s)"}
AXES = {
    "snr_db": "SNR (dB)",
    "ebno_db": "Eb/N0 (dB)",
    "irr_db": "IRR at both ends (dB)",
    "tx_irr_db": "TX IRR (dB)",
    "rx_irr_db": "RX IRR (dB)",
    "speed_kmh": "Speed (km/h)",
    "forgetting": "Forgetting factor for each block",
    "cfo_hz": "Carrier frequency offset (Hz)",
    "linewidth_hz": "Linewidth (Hz)",
    "dc_offset_db": "DC offset (dB)",
    "timing_offset": "Timing offset (samples)",
}
# Okabe and Ito's colours, which readers with a colour deficiency can tell apart, and two more.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9", "#7B3294")
_MARKERS = "osD^x+p"
_DASHES = dict(zip(FORMULAS, ((0, (5, 2)), (0, (3, 1.5)), ":", "-."), strict=True))
_MAX_LEGEND = 32
_MAX_TITLES = 4

Legend = dict[str, Any]


def plot(
    results: Result | Sequence[Result] | Mapping[str, Result],
    path: str | PathLike[str] | None = None,
    *,
    metric: str | None = None,
    title: str | None = None,
) -> "Figure":
    """Draw a result, or overlay several, and give the Matplotlib figure.

    Args:
        results: one or several. A mapping's keys start their labels.
        path: a file to save as, which ends in `.png`, `.pdf` or `.svg`.
        metric: `ber`, `bler` or `throughput`; the result's own by default.
        title: in place of the result's.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> plot(run(study), "ber.pdf").axes[0].get_xlabel()
    'SNR (dB)'
    """
    import matplotlib

    from iqi_sionna.simulation.output.figure import PLAIN_TEXT, NotebookFigure

    suffix = path and known_name("plot format", Path(path).suffix.lstrip("."), FORMATS)
    named = _named(results)
    first = next(iter(named.values()))
    kinds = {"estimates" if result.courses else result.axis for result in named.values()}
    if len(kinds) > 1:
        raise ValueError(f"cannot overlay results over different axes: {', '.join(sorted(kinds))}")
    with matplotlib.rc_context(PLAIN_TEXT):
        figure = NotebookFigure(figsize=(9, 5.2), layout="constrained")
        if first.courses:
            legend = _draw_learning_curves(figure, named)
        else:
            metric = known_name("metric", metric or first.metric, PLOT_METRICS)
            legend = _draw_curves(figure.add_subplot(), named, metric)
        lines = _titles(named) if title is None else [title]
        figure.suptitle("\n".join(_wrapped(line, 95) for line in lines), fontsize=11)
        if len(legend) <= _MAX_LEGEND:
            labels = [_wrapped(label, 34) for label in legend]
            drawn = figure.legend(
                legend.values(), ["."] * len(legend), loc="outside right center", fontsize=8
            )
            # Matplotlib would hide a label that starts with an underscore.
            for text, label in zip(drawn.get_texts(), labels, strict=True):
                text.set_text(label)
        if path:
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=130)
            write_atomically(Path(path), image.getvalue())
    return figure


def _named(results: Result | Sequence[Result] | Mapping[str, Result]) -> dict[str, Result]:
    results = [results] if isinstance(results, Result) else results
    if not isinstance(results, Mapping):
        results = {f"run {number}": result for number, result in enumerate(results, 1)}
    if not results:
        raise ValueError("there is no result to plot")
    return {f"{name}: " if len(results) > 1 else "": result for name, result in results.items()}


def _titles(named: dict[str, Result]) -> list[str]:
    """The title that all results share, or else each one's own while they fit."""
    titles = {result.title for result in named.values()}
    if len(titles) == 1:
        return list(titles)
    own = [name + result.title for name, result in named.items() if result.title]
    return own if len(own) <= _MAX_TITLES else []


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill("".join(c if c.isprintable() else " " for c in text), width)


def _draw_curves(axes: "Axes", named: dict[str, Result], metric: str) -> Legend:
    from matplotlib.lines import Line2D

    curves = [(name + label, r.curve(label)) for name, r in named.items() for label in r.labels]
    legend: Legend = {}
    keys: Legend = {}
    overlays: dict[tuple[Any, ...], set[str]] = {}
    for (label, points), look in zip(curves, _looks(curves), strict=True):
        colour = look["color"]
        if any(point.stopped == "unfinished" for point in points) or not points:
            label += " (unfinished)"
        x = np.array([point.x for point in points])
        value, low, high = np.reshape([getattr(point, metric) for point in points], (-1, 3)).T
        if metric == "throughput":
            value, low, high = value / 1e6, low / 1e6, high / 1e6
        elif (is_bound := value == 0).any():
            style: dict[str, Any] = {"marker": "v", "linestyle": "none", "markerfacecolor": "none"}
            axes.plot(x[is_bound], high[is_bound], color=colour, **style)
            keys["no errors: 95 % upper bound"] = Line2D([], [], color="grey", **style)
            value = np.where(is_bound, np.nan, value)
        bars = np.maximum([value - low, high - value], 0)
        legend[label] = axes.errorbar(x, value, bars, markersize=6, lw=1.3, elinewidth=0.8, **look)
        for formula in FORMULAS if metric == "ber" else ():
            known = [
                (p.x, y) for p in points if isinstance(y := p.theory.get(formula), float) and y
            ]
            if known:
                overlays.setdefault((formula, *known), set()).add(colour)
    for (formula, *known), colours in overlays.items():
        # A line that belongs to several curves takes none of their colours.
        dashes: dict[str, Any] = {"linestyle": _DASHES[formula], "lw": 1}
        axes.plot(
            *np.transpose(known), color="grey" if len(colours) > 1 else min(colours), **dashes
        )
        keys[FORMULAS[formula]] = Line2D([], [], color="grey", **dashes)
    axis = next(iter(named.values())).axis
    axes.set(xlabel=AXES.get(axis, axis), ylabel=f"{PLOT_METRICS[metric]}, with 95 % interval")
    steps = sorted({abs(point.x) for _, points in curves for point in points} - {0})
    if axis.endswith("_hz") and steps and steps[-1] > 20 * steps[0]:
        # Offsets and linewidths span decades, and may include zero.
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(steps[0])), linscale=0.5)
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.autoscale_view()
    if metric == "throughput":
        axes.set_ylim(bottom=0)
    else:
        estimates = [getattr(point, metric) for _, points in curves for point in points]
        shown = [estimate.value or estimate.high for estimate in estimates] or [0.1]
        _log_axis(axes)
        axes.set_ylim(min(shown) / 3, min(3 * max(shown), 1.2))
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    return legend | keys


def _log_axis(axes: "Axes") -> None:
    from matplotlib.ticker import FuncFormatter, LogFormatter

    # The default labels are mathematics, which is switched off here.
    superscripts = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda y, _: "10" + str(round(np.log10(y))).translate(superscripts))
    )
    axes.yaxis.set_minor_formatter(LogFormatter())


def _looks(curves: list[tuple[str, list[Point]]]) -> Iterator[dict[str, Any]]:
    """A colour for each curve. Where all come in the same variants, the marker tells those."""
    variants = [points[0].variant if points else "" for _, points in curves]
    stems = [label.removesuffix(end) for (label, _), end in zip(curves, variants, strict=True)]
    is_grid = len(set(variants)) > 1 and len(set(stems)) > 1
    for number, (stem, variant) in enumerate(zip(stems, variants, strict=True)):
        colour, marker = number, number
        if is_grid:
            colour = list(dict.fromkeys(stems)).index(stem)
            marker = list(dict.fromkeys(variants)).index(variant)
        yield {
            "color": _COLOURS[colour % len(_COLOURS)],
            "marker": _MARKERS[marker % len(_MARKERS)],
            # Open markers of different shapes stay visible where curves coincide.
            **({"markerfacecolor": "none"} if marker % 2 or not is_grid else {}),
        }


def _draw_learning_curves(figure: "Figure", named: dict[str, Result]) -> Legend:
    from matplotlib.patches import Patch

    names = {"gamma_r": "gamma_r", "gamma_t_squared": "gamma_t²"}
    panels = dict(zip(names, figure.subplots(2, sharex=True), strict=True))
    curves = [(name + c.label, c) for name, result in named.items() for c in result.courses]
    legend: Legend = {}
    for number, (label, curve) in enumerate(curves):
        colour = _COLOURS[number % len(_COLOURS)]
        for name in panels.keys() & curve.percentiles.keys():
            low, median, high = curve.percentiles[name]
            blocks = np.arange(1, len(median) + 1)
            (legend[label],) = panels[name].plot(blocks, median, color=colour, lw=1.2)
            panels[name].fill_between(blocks, low, high, color=colour, alpha=0.15, lw=0)
    for name, axes in panels.items():
        _log_axis(axes)
        axes.set(ylabel=f"Relative error of {names[name]}", ylim=(1e-3, 3))
        axes.grid(alpha=0.35)
    panels["gamma_t_squared"].set_xlabel("Block")
    return legend | {"median, and 10 to 90 % of frames": Patch(color="grey", alpha=0.3, lw=0)}
