"""One spelling and one digest for values that are equal."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np


def canonical(value: Any) -> str:
    """Return JSON text in which 1 and 1.0 are alike, and the order of keys does not matter."""
    return json.dumps(_plain(value), sort_keys=True)


def digest(value: Any) -> str:
    """Return 16 hexadecimal digits that follow from `canonical(value)`."""
    return hashlib.sha256(canonical(value).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if is_dataclass(value):
        return {x.name: _plain(getattr(value, x.name)) for x in fields(value) if x.compare}
    return repr(value)
