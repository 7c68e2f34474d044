"""Settings as parts of a curve's label."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from iqi_sionna.profiles.delay_profile import DelayProfile
from iqi_sionna.simulation.experiment.values import without_rates

_NAMED_BY_VALUE = ("receiver", "modulation", "channel", "sampling", "numerology")


@dataclass(frozen=True, eq=False)
class ProfileFile(DelayProfile):
    """A profile that knows the name of its file."""

    file_name: str = ""

    def __eq__(self, other: object) -> bool:
        """It equals any profile of its paths, but that of another file."""
        are_same = (getattr(other, name, x) == x for name, x in vars(self).items())
        return isinstance(other, DelayProfile) and all(are_same)

    __hash__ = DelayProfile.__hash__


def describe(key: str, value: Any, others: Sequence[Any] = ()) -> str:
    """A setting's value, in as few words as tell it from the `others` that it takes."""
    text = _short(key, value)
    alike = [each for each in others if _short(key, each) == text]
    alike = [each for i, each in enumerate(alike) if each not in alike[:i]]
    if len(alike) < 2 or isinstance(value, str):
        return text
    if isinstance(value, float):
        return f"{key} {value!r}"
    names = [getattr(each, "file_name", "") for each in alike]
    if all(names) and len(set(names)) == len(names):
        return value.file_name
    return f"{text} {1 + alike.index(value)}"


def _short(key: str, value: Any) -> str:
    if key in _NAMED_BY_VALUE and isinstance(value, str):
        return value.strip().lower()
    if key == "channel":
        return "own profile"
    return f"{key} {value:g}" if isinstance(value, float) else without_rates(f"{key} {value}")
