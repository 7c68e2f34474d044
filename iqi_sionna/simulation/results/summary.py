"""A result as a table for people: in a terminal, as text, and in a notebook."""

import html
import io
from collections.abc import Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from iqi_sionna._support.text import printable
from iqi_sionna.simulation.results.points import Point, interval_text, rate_text
from iqi_sionna.spec.grid import Grid
from iqi_sionna.spec.payload import counted_blocks

# Users' text is printed as it is.
PLAIN: dict[str, Any] = {"markup": False, "highlight": False, "emoji": False}
# What a prompt or a notebook shows of a large result.
MOST_ROWS = 60

_WIDE_BOUNDS = (
    "Some upper bounds are wide. The channel of a link built by hand is not known, so they allow "
    "for an unseen frame with half its bits wrong. More frames narrow them"
)


def cells(points: list[Point], rivals: list[Point], axis: str, metric: str) -> list[list[str]]:
    """Return the header, then these points, each with the settings by which it beats its rivals."""
    coded = metric != "ber" or any("coderate" in point.settings for point in points)
    # The rate that the study is of comes first, with its interval.
    main, second = ("bler", "ber") if metric == "bler" else ("ber", "bler")
    other = [second] if coded else []
    contests: dict[tuple[str, float], list[Point]] = {}
    for rival in rivals:
        contests.setdefault((rival.label, rival.x), []).append(rival)
    rates = [main.upper(), "95 % interval", *map(str.upper, other)]
    return [["curve", printable(axis), *rates, "Mbit/s", "frames", "stop"]] + [
        [
            printable(point.label + _winning_settings(point, contests[point.label, point.x])),
            f"{point.x:g}",
            rate_text(getattr(point, main).value),
            interval_text(getattr(point, main)),
            *(rate_text(getattr(point, name).value) for name in other),
            f"{point.throughput.value / 1e6:.2f}".replace("nan", ""),
            str(point.frames),
            point.stopped,
        ]
        for point in points
    ]


def system_lines(points: list[Point]) -> list[str]:
    """Say what was simulated: each grid with its domain and Doppler shift, frames and blocks."""
    systems = [point.info.system for point in points if point.info and point.info.system]
    shifts: dict[tuple[Grid, str], set[float | None]] = {}
    for system in systems:
        shifts.setdefault((system.grid, system.domain), set()).add(system.doppler_hz)
    lines = []
    for (grid, domain), found in shifts.items():
        known = [shift for shift in found if shift is not None]
        per_block = _span([2 * shift / grid.symbol_rate for shift in known], ".2g")
        doppler = f"Doppler shift {_span(known, '.0f')} Hz, or {per_block} cycles a block"
        motion = doppler if any(known) else "static channel" if known else "Doppler shift unknown"
        text = (
            f"Simulated: {grid.num_active} of {grid.fft_size} subcarriers, "
            f"{grid.subcarrier_spacing / 1e3:g} kHz apart, prefix of {grid.cyclic_prefix_length} "
            f"samples; {domain} domain; {motion}"
        )
        lines.append(text)
    lines = list(dict.fromkeys(lines))
    frames = [(x.grid, x.warmup_blocks) for x in systems if x.warmup_blocks is not None]
    if frames:
        counted = _span([counted_blocks(grid, warmup) for grid, warmup in frames], "d")
        warmups = _span([warmup for _, warmup in frames], "d")
        lines.append(f"A frame has {counted} counted blocks, after {warmups} of warm-up")
    spacings = [x.pilot_spacing for x in systems if x.pilot_spacing]
    if spacings:
        lines.append(f"Pilots are {_span(spacings, 'd')} blocks apart")
    sizes = [point.bits_per_block for point in points if point.info]
    if sizes:
        lines.append(f"A block of the BLER has {_span(sizes, 'd')} bits")
    if any(map(_has_bound_for_any_channel, points)):
        lines.append(_WIDE_BOUNDS)
    return lines


def _has_bound_for_any_channel(point: Point) -> bool:
    # Only a link built by hand cannot convert between the SNR and Eb/N0.
    is_by_hand = point.info and None in (point.info.snr_db, point.info.ebno_db)
    return bool(is_by_hand and point.frames and point.ber.high > 4 * point.ber.value)


def _span(values: Sequence[float], form: str) -> str:
    ends = (format(end(values), form) for end in (min, max) if values)
    return " to ".join(dict.fromkeys(ends))


def _winning_settings(point: Point, rivals: list[Point]) -> str:
    chosen = [
        f"{name} {value}"
        for name, value in point.settings.items()
        if any(rival.settings.get(name) != value for rival in rivals)
    ]
    return f" ({', '.join(chosen)})" if chosen else ""


def table(lines: list[list[str]]) -> Table:
    """Lay out a header and rows, whose first column may be long."""
    (first, *headers), *rows = lines
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    grid.add_column(first, overflow="fold")
    for header in headers:
        grid.add_column(header, justify="right", no_wrap=True)
    for row in rows:
        grid.add_row(*row)
    return grid


def _shortened(lines: list[list[str]], remarks: list[str]) -> tuple[list[list[str]], list[str]]:
    left = len(lines) - 1 - MOST_ROWS
    more = [f"... and {left} more points: see rows(result)"] if left > 0 else []
    return lines[: 1 + MOST_ROWS], more + remarks


def as_text(title: str, lines: list[list[str]], remarks: list[str]) -> str:
    lines, remarks = _shortened(lines, remarks)
    text = io.StringIO()
    screen = Console(file=text, width=100, color_system=None, force_jupyter=False, **PLAIN)
    for part in filter(None, [printable(title), len(lines) > 1 and table(lines), *remarks]):
        screen.print(part)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def as_html(title: str, lines: list[list[str]], remarks: list[str]) -> str:
    (header, *rows), remarks = _shortened(lines, remarks)

    def tagged(tag: str, texts: list[str]) -> str:
        # The class keeps a notebook from reading `$` as mathematics.
        start = f'<{tag} class="tex2jax_ignore" style="padding: 0.1em 0.6em">'
        return "".join(f"{start}{html.escape(x)}</{tag}>" for x in texts)

    body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
    caption, head = tagged("caption", [title] if title else []), tagged("th", header)
    grid = f"{caption}<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
    return (f'<table class="dataframe">{grid}</table>' if rows else "") + tagged("p", remarks)
