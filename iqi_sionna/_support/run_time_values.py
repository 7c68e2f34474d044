"""Numbers that compiled code gets as inputs, so that one program serves all their values."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_values: ContextVar[Mapping[Hashable, Any] | None] = ContextVar("values", default=None)


def key_of(owner: object, name: str = "") -> Hashable:
    """Of a weight, or of an attribute of `owner`."""
    return id(owner), name


@contextmanager
def values_as(keys: Sequence[Hashable], values: Sequence[Any]) -> Iterator[None]:
    """Within, `value_of` gives these."""
    token = _values.set(dict(zip(keys, values, strict=False)))
    try:
        yield
    finally:
        _values.reset(token)


def value_of(owner: Any, name: str = "") -> Any:
    """The input that stands for a weight or an attribute, or else that itself."""
    found = (_values.get() or {}).get(key_of(owner, name))
    if found is None:
        return getattr(owner, name) if name else owner
    return found
