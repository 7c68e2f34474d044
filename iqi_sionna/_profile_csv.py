"""Reading a delay profile from a table, as spreadsheets and people save it."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from iqi_sionna._text import plain_number, read_text

_DELAY_WORDS = {"delay", "delays", "tau", "\N{GREEK SMALL LETTER TAU}"}
_POWER_WORDS = {"power", "powers", "gain", "gains"}
_PER_SECOND = {
    **dict.fromkeys(("s", "sec", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "milliseconds"), 1e3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s", "usec", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1e9),
}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
# 1,090 is a thousand and ninety in London, and just over one in Berlin.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error value, such as #N/A, must not make its path vanish as a comment.
_COMMENT = re.compile(r"\s*#(?!(N/?[AVD]|[A-Z/0]+[!?]|#+)\s*[,;|\t])", re.IGNORECASE)

Row = tuple[int, list[str]]


def read_profile(path: Path) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Delays in seconds and powers in dB."""
    lines = read_text(path, legacy="cp1252").split("\n")
    try:
        return _parse(lines)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(lines: list[str]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    header, delimiter, rows = _find_table(lines)
    delay, power = (_column(header, words) for words in (_DELAY_WORDS, _POWER_WORDS))
    units = {_PER_SECOND[word] for word in _words(header[delay]) & _PER_SECOND.keys()}
    if len(units) != 1:
        raise ValueError(
            f"the unit of column {header[delay]!r} is ambiguous: "
            "name it delay_ns, delay_us, delay_ms or delay_s"
        )
    scales = _words(header[power]) & {"db", "dbm", "linear", "lin"}
    is_linear = bool(scales & {"linear", "lin"})
    if len(scales) != 1 or (is_linear and not _words(header[power]) & {"power", "powers"}):
        raise ValueError(
            f"the unit of column {header[power]!r} is ambiguous: name it power_db or power_linear"
        )
    if not rows:
        raise ValueError("there are no paths below the header")
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise ValueError(
                f"line {line} has more cells than the header. With decimal commas, separate the "
                "columns by semicolons"
            )
    delays, powers = _numbers(rows, (delay, power), delimiter)
    if is_linear:
        if min(powers) <= 0:
            raise ValueError(f"a linear power must be above 0, got {min(powers):g}")
        powers = (10 * np.log10(powers)).tolist()
    per_second = units.pop()
    return tuple(value / per_second for value in delays), tuple(powers)


def _words(cell: str) -> set[str]:
    spaced = re.sub(r"(?i)(delays?|powers?|gains?)", r" \1 ", unicodedata.normalize("NFKC", cell))
    return set(re.findall(r"[^\W\d_]+", spaced.lower()))


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [plain_number(cell) for cell in cells]


def _find_table(lines: list[str]) -> tuple[list[str], str, list[Row]]:
    """The last line that names both columns is the header, as a title may name them too."""
    numbered = [(n, line) for n, line in enumerate(lines, 1) if not _COMMENT.match(line)]
    found = [
        (position, delimiter, cells)
        for position, (_, line) in enumerate(numbered)
        if _words(line) & _DELAY_WORDS
        for delimiter in (" ", ",", "|", ";", "\t")
        if _is_header(cells := _cells(line, delimiter))
        and any(
            _NUMBER.fullmatch(cell)
            for _, below in numbered[position + 1 :]
            for cell in _cells(below, delimiter)
        )
    ]
    if not found and _COMMENT.match(lines[0]):
        # NumPy writes its header as a comment.
        return _find_table([lines[0].lstrip("# "), *lines[1:]])
    if not found:
        raise ValueError("it needs a header such as delay_ns,power_db, then one row for each path")
    position, delimiter, header = found[-1]
    for number, line in numbered[found[0][0] : position]:
        if sum(bool(_NUMBER.fullmatch(cell)) for cell in _cells(line, delimiter)) > 1:
            raise ValueError(f"line {number} belongs to another table: keep one profile in a file")
    rows = [(number, _cells(line, delimiter)) for number, line in numbered[position + 1 :]]
    return header, delimiter, [row for row in rows if any(row[1])]


def _is_header(cells: list[str]) -> bool:
    kinds = [(bool(_words(c) & _DELAY_WORDS), bool(_words(c) & _POWER_WORDS)) for c in cells]
    return (True, False) in kinds and (False, True) in kinds


def _column(header: list[str], words: set[str]) -> int:
    matches = [index for index, cell in enumerate(header) if _words(cell) & words]
    if len(matches) > 1:
        raise ValueError(f"columns {header[matches[0]]!r} and {header[matches[1]]!r}: keep one")
    return matches[0]


def _numbers(rows: list[Row], columns: tuple[int, int], delimiter: str) -> list[list[float]]:
    cells = [(line, row[i] if i < len(row) else "") for i in columns for line, row in rows]
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"line {line}: expected a plain number, got {cell!r}")
    # A number that cannot be grouped thousands shows which mark is the decimal one.
    marks = {m for _, cell in cells for m in ".," if m in cell and not _GROUPED.fullmatch(cell)}
    if not marks and delimiter != ";":
        marks = {"."}
    for line, cell in cells:
        if _GROUPED.fullmatch(cell) and marks != {cell[-4]}:
            raise ValueError(
                f"line {line}: {cell!r} is ambiguous. Write it without a thousands separator, "
                "or with a fourth decimal"
            )
    values = [float(cell.replace(",", ".")) for _, cell in cells]
    return [values[: len(rows)], values[len(rows) :]]
