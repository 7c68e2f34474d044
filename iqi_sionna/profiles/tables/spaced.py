"""Columns that only spaces separate, as in a paste from a PDF.

A space is also found inside a name or a number, and an empty cell leaves no trace. So a row is
taken only where its cells fit the names in one way.
"""

import re
from itertools import pairwise

from iqi_sionna.profiles.tables.names import (
    INDEX,
    UNITS,
    Role,
    is_unit,
    names_both,
    role,
    words,
)
from iqi_sionna.profiles.tables.numbers import counts, is_number
from iqi_sionna.profiles.tables.table import Text

Row = tuple[Text, list[str]]

# Words that belong to the name after them, and to the name before them.
_BEFORE = {
    *("relative", "rel", "excess", "average", "avg", "mean", "normalized", "normalised"),
    *("time", "propagation", "received", "fractional", "scaled", "rms"),
}
_AFTER = {
    *("in", "no", "number", "index", "spectrum", "distribution", "type", "category", "model"),
    *("factor", "spread", "shift", "down"),
}
_COMPOUNDS = re.compile(
    r"power (loss|gain|attenuation|level)|ric(e|ian|ean) k\b|doppler (power|psd)", re.IGNORECASE
)


def is_a_name_a_word(tokens: list[str], row: list[str]) -> bool:
    """Whether a header is like `tap delay_ns power_db`, so that its words need no grouping."""
    with_units = [token for token in tokens if words(token) & UNITS]
    return len(tokens) == len(row) and names_both(with_units)


def group_names(tokens: list[str]) -> list[str]:
    """The names that the words of a header make."""
    names = tokens[:1]
    for before, token in pairwise(tokens):
        said, previous = words(token), words(before)
        # "Tap" at the start is a column. Further on it opens a name, as in "Tap gain".
        opens = previous <= _BEFORE or (
            previous <= INDEX - _AFTER
            and (len(names) > 1 or names[0] != before)
            and role(token) in (Role.DELAY, Role.POWER)
        )
        closes = token[:1] in "([#/" or is_unit(token) or (said and said <= _AFTER)
        if (previous and opens) or closes or _COMPOUNDS.match(f"{before} {token}"):
            names[-1] += f" {token}"
        else:
            names.append(token)
    return names


def fit_names(names: list[str], rows: list[list[str]]) -> list[str]:
    """`names` with "Tap" and "delay" as one name, if the rows have no tap numbers."""
    roles = [role(name) for name in names]
    if roles[0] is not Role.INDEX or roles[1] not in (Role.DELAY, Role.POWER):
        return names
    too_narrow = max(map(len, rows)) < _needed(roles)
    if too_narrow or (len(rows[0]) < len(names) and not _numbered(rows)):
        return [f"{names[0]} {names[1]}", *names[2:]]
    return names


def _numbered(rows: list[list[str]]) -> bool:
    """Whether the rows start with tap numbers. The two paths of a Rician tap share theirs."""
    firsts = [row[0] for row in rows if row[0]]
    return not all(map(is_number, firsts)) or counts(list(dict.fromkeys(firsts)))


def _needed(roles: list[Role]) -> int:
    """The number of cells up to both the delay and the power."""
    return max(roles.index(Role.DELAY), roles.index(Role.POWER)) + 1


def fit_rows(names: list[str], rows: list[Row]) -> list[Row]:
    """The rows with one cell for each name, but for empty cells at the end."""
    roles = [role(name) for name in names]
    rows = [(line, _joined(roles, cells)) for line, cells in rows]
    full = [cells for _, cells in rows if len(cells) == len(names)]
    numbered = _numbered([cells for _, cells in rows])
    delay = roles.index(Role.DELAY)
    may_end_early = len(names) > _needed(roles)
    highest = 0
    for line, cells in rows:
        if len(cells) < len(names) and not _ends_early(roles, cells, full, numbered):
            raise line.error(
                f"{len(cells)} cells do not fit the columns {', '.join(map(repr, names))}. "
                "Separate the columns by commas or tabs"
            )
        if may_end_early and re.fullmatch(r"\d{1,9}", "".join(cells[delay : delay + 1])):
            # Out of order, 1 200 is more likely one delay than a delay and its neighbour.
            if int(cells[delay]) < highest and _is_grouped(cells[delay : delay + 2]):
                raise line.error(
                    f"{' '.join(cells[delay : delay + 2])!r} is one number or two. "
                    "Separate the columns by commas or tabs"
                )
            highest = max(highest, int(cells[delay]))
    return rows


def _is_grouped(pair: list[str]) -> bool:
    return re.fullmatch(r"[1-9]\d{0,2} \d{3}([.,]\d+)?( ?[^\W\d]+)?", " ".join(pair)) is not None


def _joined(roles: list[Role], cells: list[str]) -> list[str]:
    """`cells` without the spaces that split a delay such as 1 090, or the words of a remark."""
    last = len(roles) - 1
    if len(cells) > len(roles) and is_number(cells[last]):
        start = int(roles[0] is Role.INDEX)
        pairs = [i for i in range(start, len(roles)) if _is_grouped(cells[i : i + 2])]
        if pairs == [roles.index(Role.DELAY)]:
            at = pairs[0]
            cells = [*cells[:at], " ".join(cells[at : at + 2]), *cells[at + 2 :]]
    if len(cells) > len(roles) and not is_number(cells[last]):
        cells = [*cells[:last], " ".join(cells[last:])]
    return cells


def _ends_early(roles: list[Role], cells: list[str], full: list[list[str]], numbered: bool) -> bool:
    """Whether the cells that a short row lacks can only be its last ones."""
    if full and not any(map(is_number, full[0][len(cells) :])):
        return True
    known = {Role.DELAY, Role.POWER, Role.INDEX} if numbered else {Role.DELAY, Role.POWER}
    needed = _needed(roles)
    return set(roles[:needed]) <= known and (
        Role.K_FACTOR not in roles or not any(map(is_number, cells[needed:]))
    )
