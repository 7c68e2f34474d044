"""Reading a delay profile from a table, as people publish, save and paste it.

`lines` strips the markup, and `in_columns` or `in_rows` finds the `table`. Then `quantities` reads
its delays and powers, and `fading` its line of sight.
"""

import csv
from pathlib import Path

from iqi_sionna._support.text import read_text
from iqi_sionna.profiles.tables import in_columns, in_rows
from iqi_sionna.profiles.tables.fading import with_line_of_sight
from iqi_sionna.profiles.tables.lines import content_lines
from iqi_sionna.profiles.tables.quantities import read_taps
from iqi_sionna.profiles.tables.table import Table


def read_profile(path: Path) -> tuple[tuple[float, ...], tuple[float, ...], int | None]:
    """Return the delays in seconds, the powers in dB, and the index of the line-of-sight path."""
    text = read_text(path)
    try:
        table = _find_table(text)
        taps, line_of_sight = with_line_of_sight(table, read_taps(table))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    return tuple(tap.delay for tap in taps), tuple(tap.power_db for tap in taps), line_of_sight


def _find_table(text: str) -> Table:
    lines = content_lines(text)
    table = (
        in_rows.find_lists(lines)
        or in_rows.find(lines)
        or in_columns.find(lines)
        # NumPy writes its header as a comment.
        or in_columns.find(content_lines(text, header_in_comment=True))
        or in_columns.find_wrapped(lines)
    )
    if table is None:
        raise ValueError("it needs a header such as delay_ns,power_db, then one row for each path")
    return table
