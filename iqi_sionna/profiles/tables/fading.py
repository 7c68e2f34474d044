"""Which path of a table is the line of sight, from its labels and K-factors."""

import math
import re
from enum import Enum

from iqi_sionna.profiles.tables.names import (
    DECIBELS,
    LINEAR,
    MEASURED,
    RICE,
    SIGHT,
    Role,
    role,
    words,
)
from iqi_sionna.profiles.tables.numbers import counts, is_dash, is_number, read_number
from iqi_sionna.profiles.tables.quantities import table_marks
from iqi_sionna.profiles.tables.table import Column, Table, Tap, Text, only


class Fading(Enum):
    NONE = "line of sight"
    RICE = "Rician"
    RAYLEIGH = "Rayleigh"


_YES = {"yes", "y", "true", "1", "1.0", "x", "\N{CHECK MARK}", "\N{HEAVY CHECK MARK}"}
_NO = {"no", "n", "false", "0", "0.0", "none"}
_BLANK = {"", "n/a", "na", "nan"}
_FILLER = {"path", "tap", "ray", "component", "line", "of", "lineof", "direct", "dominant", "first"}
_STEADY = {"direct", "constant", "const", "static", "fixed", "deterministic", "nonfading", "pure"}
_SPECTRA = {
    "classic",
    "classical",
    "class",
    "jakes",
    "flat",
    "gaus",
    "gauss",
    "gaussian",
    "doppler",
}
_OTHER_LAWS = {"nakagami", "weibull", "lognormal", "suzuki"}
_NO_SIGHT = re.compile(r"(?i)\b([no]los|(no|non|not|without)[- ]?(los|line[- ]?of[- ]?sight))\b")
_K_IN_LABEL = re.compile(r"(?i)\bK(?:[- ]factor)?\s?[=:]\s?([^()]{1,30})")
_K_IN_PROSE = re.compile(
    r"(?i)ric[ei]an|\brice[- ](fad|fact|dist)|k[-_ ]?fact|\bK\w?\s?[=:]\s?[-\d.,]{1,9}\s?dB"
    r"|line_of_sight"
)


def is_line_of_sight(text: str) -> bool:
    said = words(text)
    return bool(said & SIGHT) and said <= SIGHT | _FILLER


def _mentions_sight(text: str) -> bool:
    return bool(words(_NO_SIGHT.sub("", text)) & SIGHT)


def with_line_of_sight(table: Table, taps: list[Tap]) -> tuple[list[Tap], int | None]:
    """The paths, in which a Rician tap is two, and the index of the one that does not fade."""
    k_factors = _k_factors(table, taps)
    labelled = [column for column in table.columns if role(column.name) not in MEASURED]
    paths: list[Tap] = []
    steady: list[int] = []
    places = table.having(Role.DELAY)[0].cells
    for tap in taps:
        place = places[tap.row]
        fading = _fading(labelled, tap.row)
        k_db = k_factors.get(tap.row)
        parts, has_sight = _parts(tap, fading, k_db, taps, place)
        if has_sight and steady:
            raise place.error(
                f"taps {paths[steady[0]].row + 1} and {tap.row + 1} both have a line of sight, "
                "and a profile has at most one. The K-factor of a Rayleigh tap is empty, "
                "or 0 if linear"
            )
        if has_sight:
            steady.append(len(paths))
        paths += parts
    if not steady and not k_factors:
        _check_prose(table)
    return paths, steady[0] if steady else None


def _parts(
    tap: Tap, fading: Fading | None, k_db: float | None, taps: list[Tap], place: Text
) -> tuple[list[Tap], bool]:
    """The paths of a tap, and whether the first is a line of sight."""
    if k_db is None:
        if fading is Fading.RICE:
            raise place.error("a Rician tap needs its K-factor: add a column such as K (dB)")
        return [tap], fading is Fading.NONE
    # Beside the word Rayleigh, a K of 0 means none whatever its unit.
    if fading is Fading.RAYLEIGH and k_db == 0:
        return [tap], False
    if fading is (Fading.NONE if k_db == -math.inf else Fading.RAYLEIGH):
        raise place.error(f"the tap is marked as {fading.value}, but its K-factor is {k_db:.3g} dB")
    if math.isinf(k_db):
        return [tap], k_db > 0
    scattered = [other for other in taps if other.delay == tap.delay and other is not tap]
    if fading is Fading.NONE and scattered:
        # The table has split the tap already.
        if abs(tap.power_db - scattered[0].power_db - k_db) > 0.5:
            raise place.error(f"a K-factor of {k_db:.3g} dB contradicts the powers at this delay")
        return [tap], True
    if abs(k_db) > 300:
        raise place.error(f"a K-factor must be from -300 to 300 dB, got {k_db:g}")
    scattered_db = tap.power_db - 10 * math.log10(1 + 10 ** (k_db / 10))
    return [tap._replace(power_db=scattered_db + k_db), tap._replace(power_db=scattered_db)], True


def _fading(columns: list[Column], row: int) -> Fading | None:
    """What the labels of a row say, in whichever column they are."""
    kinds = {_label(column.name, column.cells[row]) for column in columns} - {None}
    if Fading.RAYLEIGH in kinds and len(kinds) > 1:
        raise columns[0].cells[row].error("the tap is marked both as Rayleigh and as line of sight")
    return Fading.RICE if Fading.RICE in kinds else next(iter(kinds), None)


def _label(name: str, cell: Text) -> Fading | None:
    text, said, heading = cell.text.lower(), words(cell.text), words(name)
    if text in _BLANK or is_dash(text):
        return None
    is_question = role(name) is Role.SIGHT or heading == {"fading"}
    if is_question and text in _YES | _NO:
        return _answer(name, cell)
    if said & _OTHER_LAWS:
        raise cell.error(f"{cell.text!r} fading is not modelled, only Rayleigh and line of sight")
    if said & RICE or _K_IN_LABEL.search(text):
        return Fading.RICE
    if is_line_of_sight(text):
        return Fading.NONE
    mentions_sight = _mentions_sight(text)
    if not mentions_sight and ("rayleigh" in said or _NO_SIGHT.search(text)):
        return Fading.RAYLEIGH
    describes_fading = role(name) in (Role.SIGHT, Role.FADING)
    if describes_fading and (said & _STEADY or said in ({"non", "fading"}, {"no", "fading"})):
        return Fading.NONE
    names_a_law = "fading" in heading and not is_number(text)
    if mentions_sight or ((is_question or names_a_law) and not said & _SPECTRA):
        raise cell.error(
            f"{cell.text!r} in column {name!r} is ambiguous: write LOS, Rician or Rayleigh"
        )
    return None


def _answer(name: str, cell: Text) -> Fading:
    """A yes or a no, below a name such as LOS, NLOS, Rician or Fading."""
    is_yes = cell.text.lower() in _YES
    asks_sight = _mentions_sight(name.replace("_", " ")) or "direct" in words(name)
    if asks_sight and _NO_SIGHT.search(name.replace("_", " ")):
        raise cell.error(f"{cell.text!r} in column {name!r} is ambiguous: write LOS or NLOS")
    if words(name) & RICE:
        return Fading.RICE if is_yes else Fading.RAYLEIGH
    return Fading.NONE if is_yes == asks_sight else Fading.RAYLEIGH


def _k_factors(table: Table, taps: list[Tap]) -> dict[int, float]:
    """K in dB for the rows that give one, in a column or in a label such as "Rice, K = 6 dB"."""
    columns = [
        column
        for column in table.having(Role.K_FACTOR)
        # Some number their taps k.
        if not (column.name == "k" or (column.name == "K" and column is table.columns[0]))
        or not counts([cell.text for cell in column.cells])
    ]
    for column in table.columns:
        found = [_K_IN_LABEL.search(cell.text) for cell in column.cells]
        if any(found):
            texts = [match[1].strip() if match else "" for match in found]
            cells = [Text(cell.line, text) for cell, text in zip(column.cells, texts, strict=True)]
            columns.append(Column("K", cells))
    if not columns:
        return {}
    column, marks = only(columns), table_marks(table)
    cells = [column.cells[tap.row] for tap in taps]
    # Zero stands for a Rayleigh tap only on the linear scale, which is how SUI tables give K.
    zeros = sum(re.fullmatch(r"0([.,]0*)?", cell.text) is not None for cell in cells)
    is_sui = zeros >= max(1, len(cells) - 1) and len(cells) > 1
    return {
        tap.row: _k_db(column, cell, marks, is_sui)
        for tap, cell in zip(taps, cells, strict=True)
        if cell.text.lower() not in _BLANK | {"none", "rayleigh"} and not is_dash(cell.text)
    }


def _k_db(column: Column, cell: Text, marks: set[str], is_sui: bool) -> float:
    if infinite := re.fullmatch(r"(?i)([-+]?)(inf|infinity|\N{INFINITY})( ?db)?", cell.text):
        return float(f"{infinite[1]}inf")
    value, unit = read_number(cell, marks)
    value *= column.factor
    said = unit or words(column.name)
    if said & (DECIBELS | {"kdb"}):
        return value
    if not said & LINEAR and not is_sui:
        raise cell.error(
            f"the unit of the K-factor {cell.text} is ambiguous: name it K (dB) or K (linear)"
        )
    if value < 0:
        raise cell.error(f"a linear K-factor cannot be {cell.text}. If it is in dB, name it K (dB)")
    return 10 * math.log10(value) if value else -math.inf


def _check_prose(table: Table) -> None:
    """Text about a Rician tap must not be lost. A title may call a whole scenario LOS, though."""
    about_sight = {line for line in table.notes if _mentions_sight(line.text)}
    for line in table.titles + table.notes:
        if _K_IN_PROSE.search(line.text) or line in about_sight:
            raise line.error(
                "this speaks of a K-factor or a line of sight, but no tap has one. Add a column "
                "such as K (dB) or LOS, or start the line with # to leave it out"
            )
