"""Numbers in cells, with their decimal marks, thousands separators and units."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from iqi_sionna.profiles.tables.names import is_unit, words
from iqi_sionna.profiles.tables.table import Text

_GAP = "[ '\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\u2007\u2009\u200a\u202f]"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?)\s?(?P<digits>(?:[1-9]\d{{0,2}}(?:{_GAP}\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+)"
    r"(?:(?:[eE]|\s?[x*\N{MULTIPLICATION SIGN}]\s?10\^)(?P<exponent>[-+]?\d+))?"
    r"\s*(?P<unit>[^\W\d_]*)"
)
# 1,090 is a thousand and ninety in London, and just over one in Berlin.
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


class Number(NamedTuple):
    value: float
    unit: frozenset[str]


def _match(text: str) -> re.Match[str] | None:
    found = _NUMBER.fullmatch(text)
    return found if found and (not found["unit"] or is_unit(found["unit"])) else None


def is_number(text: str) -> bool:
    return _match(text) is not None


def is_dash(text: str) -> bool:
    """Whether `text` is what a printed table puts for "none"."""
    return bool(text) and not text.strip("-")


def counts(texts: list[str]) -> bool:
    """Whether `texts` are 0, 1, 2, ... or 1, 2, 3, ..."""
    numbers = [str(number) for number in range(len(texts) + 1)]
    return texts in (numbers[:-1], numbers[1:])


def decimal_marks(cells: Iterable[Text]) -> set[str]:
    """The marks of those numbers that cannot be grouped thousands."""
    digits = [found["digits"] for cell in cells if (found := _match(cell.text))]
    return {mark for d in digits for mark in ".," if mark in d and not _GROUPED.fullmatch(d)}


def read_number(cell: Text, marks: set[str]) -> Number:
    """The number in `cell`, in a table whose decimals are known to use `marks`."""
    found = _match(cell.text)
    if not found:
        raise cell.error(f"expected a plain number, got {cell.text[:60]!r}")
    digits = found["digits"]
    if _GROUPED.fullmatch(digits) and not found["exponent"] and marks != {digits[-4]}:
        raise cell.error(
            f"{cell.text!r} is ambiguous. Write it without a thousands separator, "
            "or with a fourth decimal"
        )
    plain = re.sub(_GAP, "", digits).replace(",", ".")
    return Number(float(f"{found['sign']}{plain}e{found['exponent'] or 0}"), words(found["unit"]))
