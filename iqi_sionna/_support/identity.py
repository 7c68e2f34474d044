"""The one way to know a part that no settings describe: by what it computes, and its weights."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import tensorflow as tf
from sionna.phy import config

from iqi_sionna._support.backend import compiled
from iqi_sionna._support.graphs import (
    Fingerprint,
    computation_digest,
    operations_in,
    weights_digest,
)

UNKNOWN = Fingerprint(None, "")
# Operations whose result comes from Python, and so is not in the graph.
_FROM_PYTHON = ("PyFunc", "EagerPyFunc", "Iterator")


def fingerprint(
    function: Callable[..., Any], *inputs: Any, under_xla: bool = True, with_state: bool = False
) -> Fingerprint:
    """Of `function` as it is now, or `UNKNOWN` if two traces differ or leave work to Python.

    Unless `with_state`, a function that changes variables is known by its trainable ones alone.
    """
    trace: Any = compiled if under_xla else partial(tf.function, autograph=False)
    first, second = (trace(partial(function)).get_concrete_function(*inputs) for _ in range(2))
    graph, operations = computation_digest(first), operations_in(first.graph)
    if graph != computation_digest(second) or any(x.startswith(_FROM_PYTHON) for x in operations):
        return UNKNOWN
    has_state = any(name.startswith("Assign") for name in operations)
    variables = first.trainable_variables if has_state and not with_state else first.variables
    return Fingerprint(weights_digest(x for x in variables if x is not config.tf_rng.state), graph)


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
