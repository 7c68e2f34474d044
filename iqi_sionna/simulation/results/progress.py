"""How far a run has come: live in a terminal or a notebook, and a line now and then elsewhere."""

import html
import math
import sys
import time
from contextlib import closing
from typing import Any

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar

from iqi_sionna.simulation.results import summary
from iqi_sionna.simulation.results.result import Point, Result

_LOG_SECONDS = 15
_WIDTH = 80


def _notebook() -> Any:
    """IPython's module for display, if this runs in a notebook."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return sys.modules.get("IPython.display") if hasattr(shell, "kernel") else None


def is_watched() -> bool:
    """Tell whether somebody may be looking at the output as it comes."""
    return bool(_notebook() or (sys.stderr and sys.stderr.isatty()))


def _share_done(point: Point, result: Result) -> float:
    if point.stopped != "unfinished":
        return 1.0
    width = point.width(result.metric) if result.stop.frames is None else math.inf
    by_precision = (result.stop.precision / width) ** 2 if width > 0 else 0
    return min(max(point.frames / result.stop.budget, by_precision), 0.99)


class Display:
    """A `progress` function."""

    def __init__(self, screen: Console) -> None:
        self._screen, self._notebook = screen, _notebook()
        self._live = Live(console=screen, auto_refresh=False, transient=True, redirect_stdout=False)
        self._start, self._shown_at = time.monotonic(), -math.inf
        self._cell: Any = None
        self._has_begun = False

    def __call__(self, result: Result) -> None:
        now, is_live = time.monotonic(), self._screen.is_terminal or self._notebook
        done = sum(point.stopped != "unfinished" for point in result.points)
        if not self._has_begun:
            self._has_begun = True
            if done < len(result.points):
                self._show("Starting and compiling", 0, [])
        elif now - self._shown_at > (0.5 if is_live else _LOG_SECONDS):
            self._shown_at = now
            share = sum(_share_done(point, result) for point in result.points) / len(result.points)
            frames = sum(point.frames for point in result.points)
            # Points share their frames, so they tend to finish all at once.
            finished = f" ({done} done)" if done else ""
            status = (
                f"{share:.0%} of {len(result.points)} points{finished}, {frames} frames, "
                f"{now - self._start:.0f} s on {result.device}"
            )
            self._show(status[:_WIDTH], share, result.cells() if self._screen.is_terminal else [])

    def _show(self, status: str, share: float, lines: list[list[str]]) -> None:
        if self._notebook:
            bar = self._notebook.HTML(
                f'<progress value="{share:.3f}"></progress> {html.escape(status)}'
            )
            self._cell = self._cell or self._notebook.display(bar, display_id=True)
            self._cell.update(bar)
        elif self._screen.is_terminal:
            # One line for each point: its name, place, BER, interval and frames.
            room = max(min(self._screen.width, _WIDTH) - 52, 8)
            rows = [[_cut(x[0], room), _cut(x[1], 9), *x[2:4], x[-2]] for x in lines]
            shown = [summary.table(rows[: max(self._screen.height - 5, 2)])] if rows else []
            self._live.start()
            self._live.update(
                Group(*shown, ProgressBar(1, share, width=60), "", status), refresh=True
            )
        else:
            self._screen.print(status)

    def close(self) -> None:
        self._live.stop()
        if self._cell:
            self._cell.update(self._notebook.HTML(""))


def _cut(text: str, width: int) -> str:
    """Labels tend to differ at their end."""
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-((width - 1) // 2) :]}"


def showing_progress(screen: Console | None = None) -> closing[Display]:
    """Show the progress, by default on standard error. What is live disappears at the end."""
    return closing(Display(screen or Console(stderr=True, force_jupyter=False, **summary.PLAIN)))
