"""What a run shows in the terminal."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from rich.console import Console

from iqi_sionna import ModelWarning
from iqi_sionna._support.text import printable
from iqi_sionna.simulation import Point, Result
from iqi_sionna.simulation.results import crossings, paired, summary
from iqi_sionna.simulation.results.crossings import Target
from iqi_sionna.simulation.results.progress import Display
from iqi_sionna.simulation.results.statistics import Estimate
from iqi_sionna.simulation.results.tables import irr_text
from iqi_sionna.simulation.results.yields import DEVICE_AXIS, share_meeting
from iqi_sionna.theory import OutOfRangeError


def console(stderr: bool = False) -> Console:
    """Return a console that prints users' text as it is, and cuts no table short in a log file."""
    screen = Console(stderr=stderr, **summary.PLAIN)
    return screen if screen.is_terminal else Console(width=400, stderr=stderr, **summary.PLAIN)


def say(text: str, stderr: bool = False, style: str | None = None) -> None:
    """Print one line, which the terminal may wrap but a log file keeps whole."""
    console(stderr).print(printable(text), style=style, soft_wrap=True)


def show_warning(message: Warning | str) -> None:
    """Without the source code that Python would add."""
    say(f"Warning: {message}", stderr=True, style="yellow")


def setup_lines(result: Result) -> list[str]:
    """Return the IRRs in use."""
    lines = []
    for end in ("tx", "rx"):
        found = [getattr(point, f"{end}_irr_db") for point in result.points]
        irrs = list(dict.fromkeys(map(irr_text, found)))
        shown = [f"{irr} dB" for irr in irrs if irr != "inf"]
        if len(shown) > 4:
            known = [irr for each in found for irr in each if irr is not None]
            shown = [f"from {min(known):.2f} to {max(known):.2f} dB"]
        if "inf" in irrs:
            shown.append("no imbalance")
        if shown:
            listed = " or ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
            given = (point.settings for point in result.points if not point.mixers)
            spread = ", before the spread" if any(f"{end}_spread" in x for x in given) else ""
            varies = ", depending on the point" if len(shown) > 1 else ""
            lines.append(f"{end.upper()} IRR: {listed}{varies}{spread}")
    return lines


def show_target(results: Mapping[str, Result], target: Target) -> None:
    """Show what the target means for each curve: its yield, or its SNR and its gap to the best."""
    curves = {label: points for x in results.values() for label, points in x.curves().items()}
    axis, heading = (
        next(iter(results.values())).axis,
        f"at a {target.metric.upper()} of {target.rate:g}",
    )
    if axis == DEVICE_AXIS:
        _show_yields(heading, {label: x for label, x in curves.items() if x}, target)
        return
    found, reasons = {}, []
    for label, points in curves.items():
        try:
            found[label] = crossings.of_points(points, target.rate, target.metric)
        except OutOfRangeError as error:
            reasons.append(f"{label} has no figure for {target.rate:g}: {error}")
    if found:
        best = min(found, key=found.__getitem__)
        lines = [[heading, axis, "95 % interval", "gap, dB", "95 % interval"]]
        for label, snr in found.items():
            gap = paired.gap(curves[label], curves[best], target.rate, target.metric)
            gaps = ["", ""] if label == best else _db_cells(gap)
            lines.append([printable(label), *_db_cells(snr), *gaps])
        console().print("", summary.table(lines), "")
        if not all(math.isfinite(x) for snr in found.values() for x in snr):
            reasons.append("an interval that ends in inf reaches beyond the measured points")
    for reason in reasons:
        say(f"Note: {reason}")


def _show_yields(heading: str, curves: Mapping[str, list[Point]], target: Target) -> None:
    lines = [[heading, "yield", "95 % interval", "devices", "too close to call"]]
    for label, points in curves.items():
        rates = [getattr(point, target.metric) for point in points]
        value, low, high = (100 * x for x in share_meeting(rates, target.rate))
        close = sum(rate.low <= target.rate < rate.high for rate in rates)
        shares = f"{value:.1f} %", f"{low:.1f} to {high:.1f} %"
        lines.append([printable(label), *shares, str(len(rates)), str(close)])
    console().print("", summary.table(lines), "")


def _db_cells(estimate: Estimate) -> list[str]:
    return [f"{estimate.value:.2f}", f"{estimate.low:.2f} to {estimate.high:.2f}"]


class _Watcher(Display):
    def __init__(self) -> None:
        super().__init__(console(stderr=True))
        self.introduced = False
        self._warned: set[str] = set()

    def warn(self, result: Result) -> None:
        """Show each warning once, as soon as it is known."""
        for warning in result.warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                self.show_warning(warning)

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Stand in for `warnings.showwarning`, and leave out the source code."""
        self._screen.print(f"Warning: {printable(str(message))}", style="yellow")

    def __call__(self, result: Result) -> None:
        self.warn(result)
        if not self.introduced:
            self.introduced = True
            saved = sum(point.frames for point in result.points)
            resumed = [f"Resuming from {saved} saved frames"] if saved else []
            for line in [*setup_lines(result), *resumed]:
                say(line)
        super().__call__(result)


@contextmanager
def watching() -> Iterator[_Watcher]:
    """Return a `progress` function that also shows the IRRs and the warnings."""
    with closing(_Watcher()) as watcher, warnings.catch_warnings():
        # The result keeps them, and the watcher shows them.
        warnings.simplefilter("ignore", ModelWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        warnings.showwarning = watcher.show_warning
        yield watcher
