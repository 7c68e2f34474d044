"""The base of everything that users write down, with its error messages."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from iqi_sionna._support.checks import explain, suggestion


class Schema(BaseModel):
    """Refuses unknown keys, NaN, and `true` in place of a number."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def __init__(self, /, **data: Any) -> None:
        try:
            super().__init__(**data)
        except ValidationError as error:
            raise ValueError(explain(error)) from None

    @classmethod
    def known_keys(cls) -> Iterable[str]:
        return cls.model_fields

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            check_keys(data, cls.known_keys())
            for key, field in cls.model_fields.items():
                if isinstance(data.get(key), bool) and "bool" not in str(field.annotation):
                    raise ValueError(f"{key}: it cannot be true or false")
        return data


def check_keys(keys: Iterable[str], known: Iterable[str]) -> None:
    """Refuse the first key that is not known, and suggest the right one."""
    known = list(known)
    for key in keys:
        if key not in known:
            longer = [name for name in known if name.startswith(f"{key}_")]
            hint = f" Did you mean {longer[0]!r}?" if longer else suggestion(str(key), known)
            raise ValueError(f"unknown key {key!r}." + (hint or f" Known: {', '.join(known)}"))


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Start the message of any `ValueError` with `subject`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None
