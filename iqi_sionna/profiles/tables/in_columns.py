"""Tables with a header, and a row for each path."""

import re
from itertools import zip_longest

from iqi_sionna.profiles.tables import spaced
from iqi_sionna.profiles.tables.fading import is_line_of_sight
from iqi_sionna.profiles.tables.lines import DELIMITERS, split
from iqi_sionna.profiles.tables.names import (
    LOSS,
    MEASURED,
    UNITS,
    Role,
    has_digit,
    mentions_delay,
    names_both,
    role,
    words,
)
from iqi_sionna.profiles.tables.numbers import is_dash, is_number
from iqi_sionna.profiles.tables.quantities import check_not_normalised
from iqi_sionna.profiles.tables.spaced import Row
from iqi_sionna.profiles.tables.table import Column, Table, Text, another_table, only

_NOTE = re.compile(r"\W*(notes?|source|table|where|caption|rms|mean|total|sum)(?![a-z])", re.I)
_TOTAL = re.compile(r"\W*(total|sum|mean|average)\W*", re.IGNORECASE)
_LOSS_OF = LOSS | {"path", "of", "in"}
_MAX_HEADER_LINES = 16
_MAX_UNNAMED = 50


def find(lines: list[Text]) -> Table | None:
    """The last line that names both columns is the header, as a title may name them too."""
    headers = [
        (position, *header) for position, line in enumerate(lines) if (header := _header(line))
    ]
    ends = {delimiter: _end(lines, delimiter) for delimiter in {header[1] for header in headers}}
    found = [header for header in headers if header[0] < ends[header[1]]]
    if not found:
        return None
    position, delimiter, names = found[-1]
    for line in lines[found[0][0] : position]:
        if any(_numbers(split(line, mark)) > 1 for mark in {delimiter, found[0][1]} - {" "}) or (
            _starts_with_numbers(split(line, " "))
        ):
            raise another_table(line.line)
    if delimiter == " ":
        tokens, below = (split(line, " ") for line in lines[position : position + 2])
        names = tokens if spaced.is_a_name_a_word(tokens, below) else names
    elif position:
        names = _with_names_above(names, split(lines[position - 1], delimiter))
    return _table(lines[:position], names, lines[position + 1 :], delimiter)


def find_wrapped(lines: list[Text]) -> Table | None:
    """A paste whose header runs over several lines, and that may have a line for each cell."""
    start = next((i for i, line in enumerate(lines) if is_number(line.text.split()[0])), 0)
    top = start
    while top and start - top < _MAX_HEADER_LINES and not _is_title(lines[top - 1].text):
        top -= 1
    names = spaced.group_names([token for line in lines[top:start] for token in split(line, " ")])
    if not names_both(names):
        return None
    body = lines[start:]
    if len(split(body[0], " ")) > 1:
        return _table(lines[:top], names, body, " ")
    return _one_cell_a_line(lines[:top], body, lines[top:start])


def _is_title(text: str) -> bool:
    return has_digit(text) or bool(words(text) & {"profile", "channel", "table"})


def _one_cell_a_line(titles: list[Text], body: list[Text], header: list[Text]) -> Table | None:
    names = spaced.group_names([line.text.strip() for line in header])
    if not names_both(names):
        return None
    end = next((i for i, line in enumerate(body) if _NOTE.match(line.text)), len(body))
    cells = [Text(line, text.strip()) for line, text in body[:end]]
    columns = [Column(name, cells[i :: len(names)]) for i, name in enumerate(names)]
    table = Table(columns, titles, body[end:], " ")
    # Nothing but the order of the delays shows that the cells come row by row.
    delays = [cell.text.replace(",", ".") for cell in only(table.having(Role.DELAY)).cells]
    values = [float(text) for text in delays if re.fullmatch(r"\d+(\.\d*)?", text)]
    if len(cells) % len(names) or len(values) < len(delays) or values != sorted(values):
        raise body[0].error("with one cell a line, the rows are ambiguous. Put each path on a line")
    return table


def _header(line: Text) -> tuple[str, list[str]] | None:
    """The delimiter and the names, if `line` names a delay and a power."""
    if not mentions_delay(line.text) or re.match(r"\W*note ?\d*:", line.text, re.IGNORECASE):
        return None
    for delimiter in DELIMITERS:
        cells = split(line, delimiter)
        names = spaced.group_names(cells) if delimiter == " " else cells
        if names_both(names):
            # The last columns may have no name.
            unnamed = len(line.text) - len(line.text.rstrip(delimiter)) if delimiter != " " else 0
            return delimiter, names + [""] * min(unnamed, _MAX_UNNAMED)
    return None


def _numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells))


def _starts_with_numbers(cells: list[str]) -> bool:
    return len(cells) > 1 and _numbers(cells[:2]) == 2


def _end(lines: list[Text], delimiter: str) -> int:
    """The position of the last line that may be a path. Prose has a number among its words too."""
    for position in reversed(range(len(lines))):
        cells = split(lines[position], delimiter)
        needed = max(2, len(cells) / 3) if delimiter == " " else 1
        if _numbers(cells) >= needed or _starts_with_numbers(cells):
            return position
    return -1


def _with_names_above(names: list[str], above: list[str]) -> list[str]:
    """A header of two rows has some names in the upper one, and may say "loss" only there."""
    if len(list(filter(None, above))) < 2 or _numbers(above):
        return names
    joined = []
    for name, upper in zip_longest(names, above, fillvalue=""):
        if not name and role(upper) not in (Role.DELAY, Role.POWER):
            name = upper
        elif role(name) is Role.POWER and words(upper) & LOSS and words(upper) <= _LOSS_OF:
            name = f"{upper} {name}"
        joined.append(name)
    return joined


def _with_units_below(names: list[str], units: list[str], delimiter: str) -> list[str]:
    if delimiter in " \t" and (len(units) != len(names) or "" in names):
        # Aligned by eye, the units belong to the columns that need one.
        given = list(filter(None, units))
        needing = [role(name) in MEASURED for name in names]
        if len(given) == sum(needing):
            units = [given.pop(0) if needs else "" for needs in needing]
    return [f"{name} {unit}".strip() for name, unit in zip_longest(names, units, fillvalue="")]


def _table(titles: list[Text], names: list[str], body: list[Text], delimiter: str) -> Table:
    rows = [(line, cells) for line in body if (cells := split(line, delimiter))]
    while len(rows) > 1 and not _numbers(rows[0][1]) and words(rows[0][0].text) & UNITS:
        cells = rows.pop(0)[1]
        names = _with_units_below(names, cells, delimiter)
    if not names_both(names):
        raise ValueError(f"cannot tell the delay from the power in {', '.join(map(repr, names))}")
    # These causes say more than a row that does not fit.
    check_not_normalised(only([Column(n, []) for n in names if role(n) is Role.DELAY]).name)
    rows, notes = _without_notes(names, rows)
    if not rows:
        raise ValueError("there are no paths below the header")
    if delimiter == "\t":
        names, rows = _without_alignment(names, rows)
    if delimiter == " ":
        rows = [(line, _labelled(cells)) for line, cells in rows]
        names = spaced.fit_names(names, [cells for _, cells in _continued(names, rows)])
    rows = _continued(names, rows)
    if delimiter == " ":
        rows = spaced.fit_rows(names, rows)
    for line, cells in rows:
        if len(cells) > len(names):
            raise ValueError(
                f"line {line.line} has more cells than the header. With decimal commas or spaces "
                "in a cell, separate the columns by semicolons"
            )
    columns = [
        Column(name, [Text(line.line, "".join(cells[i : i + 1])) for line, cells in rows])
        for i, name in enumerate(names)
    ]
    return Table(columns, titles, notes, delimiter)


def _labelled(cells: list[str]) -> list[str]:
    """`cells` without the word in a leading "Tap 1"."""
    if len(cells) > 3 and role(cells[0]) is Role.INDEX and cells[1].isdigit():
        return cells[1:]
    return cells


def _measured(names: list[str], cells: list[str]) -> list[str]:
    """The cells of the first delay and the first power."""
    roles = [role(name) for name in names]
    places = (roles.index(Role.DELAY), roles.index(Role.POWER))
    return [cells[i] if i < len(cells) else "" for i in places]


def _without_notes(names: list[str], rows: list[Row]) -> tuple[list[Row], list[Text]]:
    """The paths, and the notes below them."""
    end = next((i for i, row in enumerate(rows) if _is_note(names, *row)), len(rows))
    for line, cells in rows[end:]:
        if _starts_with_numbers(list(filter(None, cells))) or (
            _numbers(_measured(names, cells)) == 2 and not _NOTE.match(line.text)
        ):
            raise line.error(
                f"a path follows the text on line {rows[end][0].line}. Keep one profile in a "
                "file, with its notes at the end"
            )
    return rows[:end], [line for line, _ in rows[end:]]


def _is_note(names: list[str], line: Text, cells: list[str]) -> bool:
    first = next(filter(None, cells))
    if _TOTAL.fullmatch(first):
        return True
    if is_number(first) or is_dash(first) or _numbers(_measured(names, cells)) == 2:
        return False
    is_prose = len(words(line.text) - UNITS) > 2 and len(re.findall(r"[\d.]+", line.text)) < 2
    is_footnote = first.startswith("*")
    return bool(_NOTE.match(line.text)) or is_footnote or (is_prose and not _numbers(cells))


def _without_alignment(names: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Without the extra tabs that line columns up, if the table does not fit with them."""
    if all(len(cells) <= len(names) and all(_measured(names, cells)) for _, cells in rows):
        return names, rows
    packed_names = list(filter(None, names))
    packed = _continued(packed_names, [(line, list(filter(None, cells))) for line, cells in rows])
    if all(len(cells) == len(packed_names) for _, cells in packed):
        return packed_names, packed
    return names, rows


def _continued(names: list[str], rows: list[Row]) -> list[Row]:
    """The row below a line-of-sight path may share its tap number and delay, in merged cells."""
    delay = [role(name) for name in names].index(Role.DELAY)
    filled = rows[:1]
    for line, cells in rows[1:]:
        above = filled[-1][1]
        if any(map(is_line_of_sight, above)) and len(above) > delay:
            lacking = len(above) - len(cells)
            if 0 < lacking <= delay + 1 and cells[-1].lower() == "rayleigh":
                cells = above[:lacking] + cells
            elif len(cells) > delay + 1 and not any(cells[: delay + 1]):
                cells = above[: delay + 1] + cells[delay + 1 :]
        filled.append((line, cells))
    return filled
