"""A setting of a receiver or an impairment, declared once.

Its flag, its key in experiment files, its check and its line in the manual follow from this.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from iqi_sionna._support.checks import explain, known_name

_NUMERIC = (int, float, int | float)


@dataclass(frozen=True)
class Setting:
    """`kind` is `int`, `float`, `int | float`, `bool` or `str`, or `object` for any of them."""

    name: str
    kind: Any
    description: str
    # What the part uses if the setting is left out.
    default: Any = None
    # `low` and `high` are allowed values, and `above` is not.
    low: float | None = None
    high: float | None = None
    above: float | None = None
    choices: tuple[str, ...] = ()

    @property
    def is_numeric(self) -> bool:
        """Whether it takes lists and ranges, and can be the axis of a sweep."""
        return self.kind in _NUMERIC

    def check(self, value: Any) -> Any:
        """Return `value`, which may be a flag's text, as this setting's kind, or refuse it."""
        if self.choices:
            return known_name(self.name, value, self.choices)
        if self.kind is object:
            with suppress(ValueError, TypeError, RecursionError):
                return json.loads(value)
            return value
        if isinstance(value, bool) and self.kind is not bool:
            raise ValueError(f"{self.name}: it cannot be true or false")
        try:
            value = _adapter(self.kind, self.low, self.high, self.above).validate_python(value)
        except ValidationError as error:
            raise ValueError(f"{self.name}: {explain(error)}") from None
        return int(value) if self.kind == int | float and value.is_integer() else value


def one_of(kind: str, names: Iterable[str]) -> BeforeValidator:
    """Return a validator that accepts these names in any letter case."""
    return BeforeValidator(lambda name: known_name(kind, name, names))


@cache
def _adapter(kind: Any, low: float | None, high: float | None, above: float | None) -> Any:
    if kind not in _NUMERIC:
        return TypeAdapter(kind)
    bounds = Field(ge=low, le=high, gt=above, allow_inf_nan=False)
    number: Any = int if kind is int else float
    return TypeAdapter(Annotated[number, bounds])
