"""Tells whether an object has been changed since it was made."""

from functools import cached_property
from typing import Any


def _attributes(part: Any) -> dict[str, Any]:
    own = getattr(part, "__dict__", {})
    # A PyTorch module keeps its tensors and its modules apart from the rest.
    apart = (own.get(name, {}) for name in ("_buffers", "_parameters", "_modules"))
    return {name: x for each in (own, *apart) for name, x in each.items()}


class Snapshot:
    """An object's attributes at one time. While they stay, its settings still describe it."""

    def __init__(self, part: Any) -> None:
        self._attributes = _attributes(part)

    def changes(self, part: Any) -> set[str]:
        """The attributes that have been given another value, or one in place of their class's."""

        def same(old: Any, new: Any) -> bool:
            return old is new or (type(old) is type(new) is float and old == new)

        now, kind = _attributes(part), type(part)
        added = (name for name in now.keys() - self._attributes.keys() if hasattr(kind, name))
        shadowing = {x for x in added if not isinstance(getattr(kind, x), cached_property)}
        return shadowing | {x for x, old in self._attributes.items() if not same(old, now.get(x))}
