"""A setting of a receiver or an impairment, declared once.

Its flag, its key in experiment files, its check and its line in the manual follow from this.
"""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from iqi_sionna._support.checks import known_name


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
        return self.kind in (int, float, int | float)

    def check(self, value: Any) -> Any:
        """`value`, which may be a flag's text, as this setting's kind; or an error."""
        try:
            return self._converted(value)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].replace("Input should", "must")
            raise ValueError(f"{self.name}: {reason}, got {value!r:.60}") from None

    def _converted(self, value: Any) -> Any:
        if self.choices:
            return known_name(self.name, value, self.choices)
        if self.kind is object:
            with suppress(ValueError, TypeError, RecursionError):
                return json.loads(value)
            return value
        if isinstance(value, bool) and self.kind is not bool:
            raise ValueError(f"{self.name}: it cannot be true or false")
        value = self._adapter.validate_python(value)
        return int(value) if self.kind == int | float and value.is_integer() else value

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        if not self.is_numeric:
            return TypeAdapter(self.kind)
        bounds = Field(ge=self.low, le=self.high, gt=self.above, allow_inf_nan=False)
        kind: Any = int if self.kind is int else float
        return TypeAdapter(Annotated[kind, bounds])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_adapter"}
