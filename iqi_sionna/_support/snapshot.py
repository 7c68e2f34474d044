"""Tells whether an object has been changed since it was made."""

from functools import cached_property
from typing import Any


class Snapshot:
    """An object's attributes at one time. While they stay, its settings still describe it."""

    def __init__(self, part: Any) -> None:
        self._attributes = dict(getattr(part, "__dict__", {}))

    def changes(self, part: Any) -> set[str]:
        """The attributes that have been given another value, or one in place of their class's."""

        def same(old: Any, new: Any) -> bool:
            return old is new or (type(old) is type(new) is float and old == new)

        now, kind = getattr(part, "__dict__", {}), type(part)
        added = (name for name in now.keys() - self._attributes.keys() if hasattr(kind, name))
        shadowing = {x for x in added if not isinstance(getattr(kind, x), cached_property)}
        return shadowing | {x for x, old in self._attributes.items() if not same(old, now.get(x))}
