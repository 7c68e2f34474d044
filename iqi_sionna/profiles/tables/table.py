"""A table of named columns, whatever its layout in the file."""

from dataclasses import dataclass
from typing import NamedTuple

from iqi_sionna.profiles.tables.names import Role, role


class Text(NamedTuple):
    """A line of the file or a cell of it, with the line's number."""

    line: int
    text: str

    def error(self, cause: str) -> ValueError:
        return ValueError(f"line {self.line}: {cause}")


class Tap(NamedTuple):
    """A delay in seconds and a power, from a row of the table."""

    row: int
    delay: float
    power_db: float


@dataclass
class Column:
    name: str
    cells: list[Text]
    # The 1e-9 of `[0 150] * 1e-9`.
    factor: float = 1.0


@dataclass
class Table:
    columns: list[Column]
    titles: list[Text]
    notes: list[Text]
    delimiter: str

    def having(self, wanted: Role) -> list[Column]:
        return [column for column in self.columns if role(column.name) is wanted]


def only(columns: list[Column]) -> Column:
    """The one column of a kind."""
    if len(columns) > 1:
        raise ValueError(
            f"columns {columns[0].name!r} and {columns[1].name!r} are ambiguous, as with two "
            "profiles side by side: keep one"
        )
    return columns[0]


def another_table(line: int) -> ValueError:
    return ValueError(f"line {line} belongs to another table: keep one profile in a file")
