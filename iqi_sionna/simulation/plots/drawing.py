"""Curves on a pair of axes. Users' text is never parsed as mathematics."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from iqi_sionna._support.text import printable
from iqi_sionna.simulation.experiment.overlays import FORMULAS
from iqi_sionna.simulation.plots.curves import Curve
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.results.statistics import Estimate
from iqi_sionna.simulation.results.yields import share_meeting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

PLOT_METRICS = {"ber": "BER", "bler": "BLER", "throughput": "Throughput (Mbit/s)"}
AXES = {
    "snr_db": "SNR (dB)",
    "ebno_db": "$E_b/N_0$ (dB)",
    "irr_db": "IRR at both ends (dB)",
    "tx_irr_db": "TX IRR (dB)",
    "rx_irr_db": "RX IRR (dB)",
    "tx_gain_db": "TX amplitude imbalance (dB)",
    "tx_phase_deg": "TX phase imbalance (degrees)",
    "rx_gain_db": "RX amplitude imbalance (dB)",
    "rx_phase_deg": "RX phase imbalance (degrees)",
    "speed_kmh": "Speed (km/h)",
    "forgetting": "Forgetting factor for each block",
    "k_factor_db": "K-factor (dB)",
    "cfo_hz": "Carrier frequency offset (Hz)",
    "linewidth_hz": "Linewidth (Hz)",
    "dc_offset_db": "DC offset (dB)",
    "timing_offset": "Timing offset (samples)",
}
_DASHES = dict(zip(FORMULAS, ((0, (5, 2)), (0, (3, 1.5)), ":", "-."), strict=True))

# The most ticks on an axis that follow its points. More would crowd a column's width.
_MAX_TICKS = 11

Legend = dict[str, Any]


def draw_curves(
    axes: "Axes",
    curves: list[Curve],
    looks: Mapping[str, dict[str, Any]],
    axis: str,
    metric: str,
    intervals: bool = True,
) -> tuple[Legend, Legend]:
    """Draw them, and return the legend's entries: for the curves, and for bounds and overlays."""
    from matplotlib.lines import Line2D

    legend: Legend = {}
    keys: Legend = {}
    overlays: dict[tuple[Any, ...], set[str]] = {}
    for label, _, points in curves:
        look, colour = looks[label], looks[label]["color"]
        if any(point.stopped == "unfinished" for point in points) or not points:
            label += " (unfinished)"
        x = np.array([point.x for point in points])
        value, low, high = np.reshape([getattr(point, metric) for point in points], (-1, 3)).T
        if metric == "throughput":
            value, low, high = value / 1e6, low / 1e6, high / 1e6
        elif (value == 0).any():
            keys["no errors: 95 % upper bound"] = _draw_bounds(axes, x, value, high, look)
            value = np.where(value == 0, np.nan, value)
        bars = np.maximum([value - low, high - value], 0) if intervals else None
        legend[label] = axes.errorbar(x, value, bars, elinewidth=0.6 * look["lw"], **look)
        for formula in FORMULAS if metric == "ber" else ():
            bers = ((point.x, point.theory.get(formula)) for point in points)
            known = [(at, ber) for at, ber in bers if isinstance(ber, float) and ber]
            if known:
                overlays.setdefault((formula, *known), set()).add(colour)
    for (formula, *known), colours in overlays.items():
        # A line that belongs to several curves takes none of their colours.
        dashes: dict[str, Any] = {"linestyle": _DASHES[formula], "lw": 1}
        axes.plot(
            *np.transpose(known), color="grey" if len(colours) > 1 else min(colours), **dashes
        )
        keys[FORMULAS[formula]] = Line2D([], [], color="grey", **dashes)
    axes.set_ylabel(PLOT_METRICS[metric] + (", with 95 % interval" if intervals else ""))
    name_axis(axes.xaxis, axis, [point.x for curve in curves for point in curve.points])
    steps = sorted({abs(point.x) for curve in curves for point in curve.points} - {0})
    if axis.endswith("_hz") and steps and steps[-1] > 20 * steps[0]:
        # Offsets and linewidths span decades, and may include zero.
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(steps[0])), linscale=0.5)
        axes.xaxis.set_major_formatter("{x:,.10g}")
        axes.autoscale_view()
    axes.grid(which="major", alpha=0.35)
    axes.grid(which="minor", alpha=0.1)
    return legend, keys


def _draw_bounds(axes: "Axes", x: Any, value: Any, high: Any, look: dict[str, Any]) -> Any:
    """Draw the curve's marker over an arrow, on a dotted line, and return the legend's key."""
    from matplotlib.lines import Line2D
    from matplotlib.path import Path

    is_bound, shown = value == 0, np.where(value == 0, high, value)
    for i in np.flatnonzero(is_bound[:-1] | is_bound[1:]):
        axes.plot(x[i : i + 2], shown[i : i + 2], ":", color=look["color"], lw=0.7 * look["lw"])
    marker: Any = look | {"linestyle": "none"}
    axes.plot(x[is_bound], high[is_bound], **marker)
    strokes = [(0, -0.25), (0, -1), (-0.2, -0.7), (0, -1), (0.2, -0.7)]
    arrow: dict[str, Any] = {
        "marker": Path(strokes, [Path.MOVETO, Path.LINETO, Path.MOVETO, Path.LINETO, Path.LINETO]),
        "markerfacecolor": "none",
        "markersize": 4 * look["markersize"],
        "linestyle": "none",
    }
    axes.plot(x[is_bound], high[is_bound], color=look["color"], **arrow)
    # In the legend it has no marker above it.
    arrow["marker"] = Path(np.add(strokes, (0, 0.6)), arrow["marker"].codes)
    arrow["markersize"] = 1.6 * look["markersize"]
    return Line2D([], [], color="grey", **arrow)


def name_axis(axis: "Axis", setting: str, values: Sequence[float]) -> None:
    """Give it its label, and ticks on the `values` if these are round and not too close."""
    axis.set_label_text(AXES.get(setting, printable(setting)), parse_math=setting in AXES)
    places = np.unique(values)
    if len(places) < 2 or any(float(f"{x:.3g}") != x for x in places):
        return
    gaps = np.diff(places)
    if np.allclose(gaps, gaps[0]):
        axis.set_ticks(places[:: math.ceil(len(places) / _MAX_TICKS)])
    elif gaps.min() * 1.5 * _MAX_TICKS >= np.ptp(places):
        axis.set_ticks(places)


def scale_rates(axes: "Axes", curves: Sequence[Curve], metric: str, target: float | None) -> None:
    """Scale the y axis for all these curves and any target."""
    estimates = [getattr(point, metric) for curve in curves for point in curve.points]
    if metric == "throughput":
        axes.set_ylim(0, 1.05e-6 * max([0, *(x.high for x in estimates if x.high > 0)]) or None)
        return
    shown = _rates_to_show(estimates, target)
    _log_axis(axes)
    # The arrow below a bound takes a share of the height.
    room = (max(shown) / min(shown)) ** 0.08 if any(not x.value for x in estimates) else 1
    axes.set_ylim(min(shown) / 3 / room, min(3 * max(shown), 1.2))


def _rates_to_show(rates: Sequence[Estimate], target: float | None) -> list[float]:
    return [rate.value or rate.high for rate in rates] + ([target] if target else []) or [0.1]


def _log_axis(axes: "Axes") -> None:
    axes.set_yscale("log")
    write_powers_of_ten(axes.yaxis)


def write_powers_of_ten(axis: "Axis") -> None:
    """Label a logarithmic axis. Its own labels are mathematics, which is switched off here."""
    from matplotlib.ticker import FuncFormatter, LogFormatter

    class MinorLabels(LogFormatter):
        """Matplotlib chooses the ticks that get one, which it does only on a short axis."""

        def __call__(self, x: float, pos: int | None = None) -> str:
            return super().__call__(x, pos) and _power_of_ten(x)

    axis.set_major_formatter(FuncFormatter(lambda x, _: _power_of_ten(x)))
    axis.set_minor_formatter(MinorLabels())


def _power_of_ten(x: float) -> str:
    factor, exponent = f"{x:.3e}".split("e")
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if float(factor) == 1 else f"{float(factor):g}·{power}"


def draw_devices(
    axes: "Axes",
    curves: list[Curve],
    looks: Mapping[str, dict[str, Any]],
    metric: str,
    target: float | None,
    intervals: bool,
) -> tuple[Legend, Legend]:
    """Draw the share of devices at or below each rate, and return what `draw_curves` does."""
    from matplotlib.patches import Patch

    legend: Legend = {}
    rates = [[getattr(point, metric) for point in curve.points] for curve in curves]
    shown = _rates_to_show([rate for each in rates for rate in each], target)
    limits = min(shown) / 2, min(2 * max(shown), 1)
    for curve, each in (pair for pair in zip(curves, rates, strict=True) if pair[1]):
        look = looks[curve.label]
        x = np.unique(np.clip([*limits, *np.ravel(each)], *limits))
        value, low, high = 100 * np.transpose([share_meeting(each, rate) for rate in x])
        (legend[curve.label],) = axes.step(x, value, where="post", markevery=0.2, **look)
        if intervals:
            axes.fill_between(x, low, high, step="post", color=look["color"], alpha=0.15, lw=0)
    name = PLOT_METRICS[metric]
    axes.set(xscale="log", xlim=limits, ylim=(-2, 102), xlabel=name)
    axes.set_ylabel(f"Devices with at most this {name} (%)")
    write_powers_of_ten(axes.xaxis)
    axes.grid(alpha=0.35)
    return legend, {"95 % interval": Patch(color="grey", alpha=0.3, lw=0)} if intervals else {}


def draw_learning_curves(
    figure: "Figure", named: dict[str, Result], colours: Sequence[str], lines: Sequence[Any]
) -> Legend:
    from matplotlib.patches import Patch

    names = {"gamma_r": "gamma_r", "gamma_t_squared": "gamma_t²"}
    panels = dict(zip(names, figure.subplots(2, sharex=True), strict=True))
    curves = [(curve.label, curve) for result in named.values() for curve in result.learning_curves]
    legend: Legend = {}
    for number, (label, curve) in enumerate(curves):
        colour = colours[number % len(colours)]
        for name in panels.keys() & curve.percentiles.keys():
            low, median, high = curve.percentiles[name]
            blocks = np.arange(1, len(median) + 1)
            (legend[label],) = panels[name].plot(
                blocks, median, color=colour, lw=1.2, linestyle=lines[number % len(lines)]
            )
            panels[name].fill_between(blocks, low, high, color=colour, alpha=0.15, lw=0)
    for name, axes in panels.items():
        _log_axis(axes)
        axes.set(ylabel=f"Relative error of {names[name]}", ylim=(1e-3, 3))
        axes.grid(alpha=0.35)
    panels["gamma_t_squared"].set_xlabel("Block")
    return legend | {"median, and 10 to 90 % of frames": Patch(color="grey", alpha=0.3, lw=0)}
