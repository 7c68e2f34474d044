"""Tables with a row for each quantity, and named lists such as MATLAB's."""

import re

from iqi_sionna.profiles.tables.lines import DELIMITERS, split
from iqi_sionna.profiles.tables.names import (
    MEASURED,
    UNITS,
    Role,
    is_unit,
    mentions_delay,
    names_both,
    role,
    words,
)
from iqi_sionna.profiles.tables.numbers import counts, is_dash, is_number
from iqi_sionna.profiles.tables.table import Column, Table, Text

_FACTOR = r"\d{1,9}(?:\.\d{0,9})?(?:[eE][-+]?\d{1,2})?"
# The text is matched, never evaluated: a factor is the only arithmetic.
_LIST = re.compile(
    rf"(?<!\w)(?P<name>\w{{1,60}})['\"]?\s{{0,40}}[=:,]\s{{0,40}}(?:(?P<first>{_FACTOR}) ?\.?\* ?)?"
    r"(?:np\.array\()?\[(?P<values>[^\[\]]*)\]\)?'?"
    rf"(?: ?\.?(?P<operator>[*/]) ?(?P<factor>{_FACTOR}))?(?P<rest>[^,;)}}%#\n]{{0,60}})"
)
_OPTIONAL = (Role.K_FACTOR, Role.SIGHT, Role.FADING)
_NEEDED = (*MEASURED, Role.SIGHT)


def find_lists(lines: list[Text]) -> Table | None:
    """Lists such as `PathDelays = [0 150] * 1e-9`."""
    text = "\n".join(line.text for line in lines)
    lists = [
        found
        for found in _LIST.finditer(text)
        if role(found["name"]) in _NEEDED and not is_unit(found["values"])
    ]
    if not names_both([found["name"] for found in lists]):
        return None
    columns = [_list(found, lines[text.count("\n", 0, found.start())]) for found in lists[:20]]
    # What is left may set a K-factor, so it counts as notes.
    rest = _LIST.sub(lambda found: "\n" * found[0].count("\n"), text).split("\n")
    notes = [Text(line.line, left) for line, left in zip(lines, rest, strict=True)]
    return _of_equal_length(Table(columns, [], notes, ","))


def _list(found: re.Match[str], line: Text) -> Column:
    rest = found["rest"].strip(" \t.")
    factor = float(found["factor"] or 1)
    if (rest and not is_unit(rest)) or not factor:
        raise line.error(f"{found['name']} is a formula. Write its values out")
    factor = float(found["first"] or 1) * (1 / factor if found["operator"] == "/" else factor)
    if re.search(r"\d,\d", found["values"]) and re.search(r";|\d\s+[-+\d]|, ", found["values"]):
        raise line.error(f"the commas in {found['name']} are ambiguous. Use decimal points")
    values = Text(line.line, re.sub(r"\.\.\.|[,;\s]", " ", found["values"]))
    cells = [Text(line.line, value) for value in split(values, " ")]
    return Column(f"{found['name']} {rest}".strip(), cells, factor)


def find(lines: list[Text]) -> Table | None:
    """Rows that each start with a name, such as `Delay (ns),0,150`."""
    delay_lines = [line for line in lines if mentions_delay(line.text)]
    for delimiter in DELIMITERS:
        if any(_is_series(_row(line, delimiter), Role.DELAY) for line in delay_lines):
            table = _table(lines, delimiter)
            if table:
                return table
    return None


def _is_series(row: Column, wanted: Role) -> bool:
    """Most of the values are numbers. A bad one is reported later, by its line."""
    if role(row.name) is not wanted:
        return False
    return sum(is_number(cell.text) for cell in row.cells) > max(1, len(row.cells) / 2)


def _table(lines: list[Text], delimiter: str) -> Table | None:
    rows = [_row(line, delimiter) for line in lines]
    if not any(_is_series(row, Role.POWER) for row in rows):
        return None
    first, delays = next((i, row) for i, row in enumerate(rows) if _is_series(row, Role.DELAY))
    table = Table([], [], [], delimiter)
    for position, (line, row) in enumerate(zip(lines, rows, strict=True)):
        texts = [cell.text for cell in row.cells]
        if delimiter == " " and not texts and role(row.name) in (Role.FADING, Role.SIGHT):
            row = _row_of_words(line, len(delays.cells))
        values = [row.name, *texts] if is_number(row.name) else texts
        if (is_number(row.name) or row.name == "#") and values and not counts(values):
            if any(names_both(split(above, delimiter)) for above in lines[:position]):
                # The rows were remarks about a table in columns.
                return None
            raise line.error("these values have no name. Keep each quantity on one line")
        if role(row.name) in _OPTIONAL and texts and _keeps_places(lines[first], delimiter):
            # A spreadsheet leaves the K or the label of a Rayleigh tap empty.
            row.cells += [Text(line.line, "")] * (len(delays.cells) - len(texts))
        is_needed = role(row.name) in _NEEDED and len(texts) > 1
        if is_needed or len(row.cells) == len(delays.cells):
            table.columns.append(row)
        else:
            (table.titles if position < first else table.notes).append(line)
    return _of_equal_length(table)


def _keeps_places(delays: Text, delimiter: str) -> bool:
    """Whether an empty cell holds its place, as it does not in a table aligned by eye."""
    return delimiter != " " and "\t\t" not in delays.text.strip()


def _row(line: Text, delimiter: str) -> Column:
    """The name and the values. A unit in a cell of its own joins the name."""
    cells = split(line, delimiter)
    if delimiter == " ":
        cells = _spaced_cells(cells)
    while cells and not cells[0]:
        cells.pop(0)
    name, *values = cells or [""]
    # In "Delay (ns): 0, 150", the first value shares the cell of the name.
    if (parts := re.fullmatch(r"([^:=]+)[:=](.+)", name)) and is_number(parts[2].strip()):
        name, values = parts[1], [parts[2].strip(), *values]
    for end in (0, -1):
        if values and is_unit(values[end]):
            name += f" {values.pop(end)}"
    if delimiter == "\t" and role(name) in (Role.DELAY, Role.POWER):
        # Extra tabs line the values up.
        values = list(filter(None, values))
    return Column(name, [Text(line.line, value) for value in values])


def _spaced_cells(tokens: list[str]) -> list[str]:
    start = next((i for i, t in enumerate(tokens) if is_number(t) or is_dash(t)), len(tokens))
    values = tokens[start:]
    # A unit after the last value alone is that of the row.
    if values and not any(words(value) & UNITS for value in values[:-1]):
        number, _, unit = values[-1].rpartition(" ")
        values[-1:] = [number, unit] if is_unit(unit) and number else values[-1:]
    return [" ".join(tokens[:start]) or "#", *values]


def _row_of_words(line: Text, length: int) -> Column:
    tokens = split(line, " ")
    if len(tokens) <= length:
        return Column(line.text, [])
    return Column(" ".join(tokens[:-length]), [Text(line.line, t) for t in tokens[-length:]])


def _of_equal_length(table: Table) -> Table:
    delays = table.having(Role.DELAY)[0]
    for column in table.columns:
        if not column.cells:
            raise ValueError(f"{column.name!r} has no values")
        if len(column.cells) != len(delays.cells):
            raise column.cells[0].error(
                f"{column.name!r} has {len(column.cells)} values, "
                f"but {delays.name!r} has {len(delays.cells)}"
            )
    return table
