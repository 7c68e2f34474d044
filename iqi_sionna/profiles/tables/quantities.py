"""The delays and the powers of a table, in seconds and dB."""

import math
import re

from iqi_sionna.profiles.tables.names import (
    AMPLITUDE,
    DECIBELS,
    GAIN,
    LINEAR,
    LOSS,
    PER_SECOND,
    POWER,
    Role,
    role,
    words,
)
from iqi_sionna.profiles.tables.numbers import Number, decimal_marks, is_dash, read_number
from iqi_sionna.profiles.tables.table import Column, Table, Tap, Text, another_table, only

# MATLAB's channels fix the units of these properties.
_MATLAB_DELAYS = {"pathdelays"}
_MATLAB_GAINS = {"averagepathgains", "avgpathgains"}
_MULTIPLIER = re.compile(
    r"10\s?(\^|\*\*|-\d|\u207b)|\de-?\d|(?<![a-z])[x*\N{MULTIPLICATION SIGN}]\s?\d"
    r"|[(\[/]\s?\d[\d.,]{0,9}\s?(\w?s|db)[)\]]",
    re.IGNORECASE,
)


def read_taps(table: Table) -> list[Tap]:
    delay = only(table.having(Role.DELAY))
    power, *others = _power_columns(table)
    rows = [row for row in range(len(delay.cells)) if not _is_absent(table, delay, power, row)]
    if not rows:
        raise ValueError("there are no paths below the header")
    _check_one_profile(table, delay, rows)
    marks = table_marks(table)
    has_units = any(words(cell.text) & PER_SECOND.keys() for cell in delay.cells)
    delays = [_seconds(delay, delay.cells[row], marks, has_units) for row in rows]
    powers = _decibels(power, rows, marks)
    for other in others:
        if not _agree(powers, _decibels(other, rows, marks)):
            only([power, other])
    return [Tap(*tap) for tap in zip(rows, delays, powers, strict=True)]


def table_marks(table: Table) -> set[str]:
    """The decimal marks of a table. Semicolons suggest a country where it is not the point."""
    measured = table.having(Role.DELAY) + table.having(Role.POWER)
    marks = decimal_marks(cell for column in measured for cell in column.cells)
    return marks or (set() if table.delimiter == ";" else {"."})


def _power_columns(table: Table) -> list[Column]:
    """The column to read, then any that must say the same."""
    columns = table.having(Role.POWER)
    plain = [column for column in columns if words(column.name) & {"power", "powers", *GAIN}]
    # Beside a power, a loss or an amplitude is extra. But a constant power may be the sender's.
    if len(plain) == 1 and (_varies(plain[0]) or not any(map(_varies, columns))):
        return plain
    in_db = [column for column in columns if words(column.name) & DECIBELS]
    if len(columns) == 2 and len(in_db) == 1:
        return in_db + [column for column in columns if column is not in_db[0]]
    return [only(columns)]


def _varies(column: Column) -> bool:
    return len({cell.text for cell in column.cells}) > 1


def _agree(first: list[float], second: list[float]) -> bool:
    """Whether two lists of powers in dB have one shape, within the rounding of a printed table."""
    shapes = [[10 ** ((p - max(powers)) / 10) for p in powers] for powers in (first, second)]
    return all(abs(a - b) < 0.05 for a, b in zip(*shapes, strict=True))


def _is_absent(table: Table, delay: Column, power: Column, row: int) -> bool:
    """A tap that this channel lacks has dashes, or nothing but its number."""
    if is_dash(delay.cells[row].text) and is_dash(power.cells[row].text):
        return True
    filled = [(column.name, text) for column in table.columns if (text := column.cells[row].text)]
    return all(role(name) is Role.INDEX and text.isdigit() for name, text in filled)


def _check_one_profile(table: Table, delay: Column, rows: list[int]) -> None:
    """Profiles one below the other show in a column that names them, or in the tap numbers."""
    first = rows[0]
    for column in table.columns:
        if words(column.name) - {"name"} in ({"channel"}, {"model"}, {"profile"}):
            for row in rows:
                text = column.cells[row].text
                restarts = delay.cells[row].text == delay.cells[first].text
                if restarts and text and text != column.cells[first].text and row > first + 1:
                    raise another_table(column.cells[row].line)
    for column in table.having(Role.INDEX)[:1]:
        taps = [(column.cells[row].text, delay.cells[row].text) for row in rows]
        for before, tap, row in zip(taps, taps[1:], rows[1:], strict=False):
            if tap == taps[0] and tap[0].isdigit() and before[0] not in ("", tap[0]):
                raise another_table(column.cells[row].line)


def _number(column: Column, cell: Text, marks: set[str]) -> Number:
    if _MULTIPLIER.search(column.name):
        raise ValueError(f"column {column.name!r} has a multiplier. Put it into the values")
    value, unit = read_number(cell, marks)
    return Number(value * column.factor, unit)


def check_not_normalised(name: str) -> None:
    if words(name) & {"normalized", "normalised", "norm"} and not words(name) & PER_SECOND.keys():
        raise ValueError(
            f"column {name!r} is normalised, so it has no unit: multiply it by the delay "
            "spread and name it delay_ns. The models of TR 38.901 have names, such as tdl-a"
        )


def _seconds(column: Column, cell: Text, marks: set[str], cells_have_units: bool) -> float:
    value, unit = _number(column, cell, marks)
    said = unit or words(column.name)
    units = {PER_SECOND[word] for word in said & PER_SECOND.keys()}
    if len(units) == 1:
        return value / units.pop()
    if unit:
        raise cell.error(f"{cell.text!r} is not a delay")
    # Zero needs no unit beside delays that carry theirs.
    if column.name.lower() in _MATLAB_DELAYS or (value == 0 and cells_have_units):
        return value
    check_not_normalised(column.name)
    raise ValueError(
        f"line {cell.line}: the unit of column {column.name!r} is ambiguous: "
        "name it delay_ns, delay_us, delay_ms or delay_s"
    )


def _decibels(column: Column, rows: list[int], marks: set[str]) -> list[float]:
    cells = [column.cells[row] for row in rows]
    numbers = [_number(column, cell, marks) for cell in cells]
    said = words(column.name)
    is_loss = bool(said & (LOSS | {"down", "below"}) or re.search(r"(?i)[(\[]-db", column.name))
    if said & LOSS and said & GAIN:
        raise ValueError(f"column {column.name!r} is ambiguous: name it as a gain or as a loss")
    is_linear = _is_linear(column, numbers, is_loss)
    for cell, (value, _) in zip(cells, numbers, strict=True):
        if is_linear and value <= 0:
            raise cell.error(f"a linear power or amplitude must be above 0, got {value:g}")
        if is_loss and value < 0:
            raise cell.error(
                f"a loss of {cell.text} in column {column.name!r} is ambiguous. If the values "
                "are gains, name it power_db"
            )
    if is_linear:
        return [(20 if said & AMPLITUDE else 10) * math.log10(value) for value, _ in numbers]
    return [0.0 - value if is_loss else value for value, _ in numbers]


def _is_linear(column: Column, numbers: list[Number], is_loss: bool) -> bool:
    said = words(column.name)
    in_cells = frozenset().union(*(number.unit for number in numbers))
    units = (said & (DECIBELS | LINEAR)) | in_cells
    # Without a unit in the header, every cell but a zero needs its own.
    is_complete = units <= said or all(unit or value == 0 for value, unit in numbers)
    if is_complete and len(units) == 1 and units <= DECIBELS:
        return False
    if not units and column.name.lower() in _MATLAB_GAINS:
        return False
    # A linear "gain" or "loss" is one of power to some, and one of amplitude to others.
    is_squared = bool(said & AMPLITUDE and re.search(r"\^2|\u00b2|(?i:squared)", column.name))
    if is_complete and not (is_loss or is_squared) and bool(said & POWER) != bool(said & AMPLITUDE):
        if units and units <= LINEAR and not {"w", "mw"} <= units:
            return True
        if not units and said & AMPLITUDE and all(0 < value <= 1 for value, _ in numbers):
            return True
    raise ValueError(
        f"the unit of column {column.name!r} is ambiguous: "
        "name it power_db, loss_db, power_linear or amplitude_linear"
    )
