"""Settings as parts of a curve's label."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from iqi_sionna.profiles.delay_profile import DelayProfile
from iqi_sionna.simulation.experiment.values import read_mixers
from iqi_sionna.spec.mixers import MIXER_SETTINGS, Mixers

_NAMED_BY_VALUE = ("receiver", "modulation", "channel", "sampling", "numerology")


class Coordinate(NamedTuple):
    """Where a curve lies along one of the sweep's further keys."""

    # The number itself for a numeric setting, and else the same as `text`.
    value: bool | int | float | str
    # The key's part of the curve's label.
    text: str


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
    """Return a setting's value in as few words as tell it from the `others` that it takes."""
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
    if key in MIXER_SETTINGS and _has_measurement(value):
        value = read_mixers(value)
    return f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"


def _has_measurement(value: Any) -> bool:
    """Return whether a mixer's setting, as given or as stored, holds a measured mixer."""
    if isinstance(value, list | tuple):
        return any(map(_has_measurement, value))
    return isinstance(value, Mixers) or (isinstance(value, Mapping) and "measured" in value)
