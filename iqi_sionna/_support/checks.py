"""Argument checks, so that every part of the package words its errors alike."""

import difflib
import math
import re
from collections.abc import Iterable
from numbers import Integral, Real

from pydantic import ValidationError


class ModelWarning(UserWarning):
    """The simulation runs, but one of its modelling assumptions does not hold.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ModelWarning)  # stop a script at the first one
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a " Did you mean ...?" sentence, or nothing if no known word is close."""
    known, parts = list(known), re.split(r"[-_ .]", word.lower())
    # A known word within a longer one, as in `lte-eva`, is closer than any likeness of spelling.
    close = difflib.get_close_matches(word.lower(), known, n=1, cutoff=0.85)
    close = close or [each for each in known if each in parts and len(each) > 2]
    close = close or difflib.get_close_matches(word.lower(), known, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def known_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Return `name` in lower case, if it is one of `known`."""
    known = list(known)
    cleaned = str(name).strip().lower()
    if cleaned not in known:
        raise ValueError(
            f"unknown {kind} {name!r}.{suggestion(cleaned, known)} Known: {', '.join(known)}"
        )
    return cleaned


def explain(error: ValidationError) -> str:
    """Return the first of pydantic's complaints, in one line."""
    first = error.errors()[0]
    if first["type"] == "value_error":
        reason = str(first["ctx"]["error"])
    elif first["type"] == "missing":
        reason = "it is missing"
    else:
        reason = f"{first['msg'].replace('Input should', 'must')}, got {first['input']!r:.60}"
    place = " ".join(str(part + 1 if isinstance(part, int) else part) for part in first["loc"])
    return f"{place}: {reason}" if place else reason


def finite(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    number = float(value)
    if not low <= number <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:.10g}"
        raise ValueError(f"{name} must be {bounds}, got {number:.12g}")
    return number


def positive(name: str, value: object, high: float = math.inf) -> float:
    """Return `value` as a float, if it is above zero and at most `high`."""
    number = finite(name, value, 0, high)
    if number == 0:
        raise ValueError(f"{name} must be above 0")
    return number


def whole(name: str, value: object, low: int = 0, high: float = math.inf) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    finite(name, value, low, high)
    return int(value)


def not_finite(name: str) -> str:
    """Return the text of the error for a part that gives no numbers."""
    return (
        f"{name} gives NaN or infinity from a finite input, so there is no BER to count. A common "
        "cause is a division by the signal's modulus, which may be zero"
    )
