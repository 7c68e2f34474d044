"""`sweep`'s links, SNRs and `over` as the links to build, and where their points go."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from iqi_sionna._support.checks import suggestion
from iqi_sionna._support.limits import MAX_POINTS, MAX_SWEEP_VALUES
from iqi_sionna.simulation.experiment.labels import Coordinate, describe
from iqi_sionna.simulation.experiment.schema import about
from iqi_sionna.simulation.experiment.values import parse_numbers
from iqi_sionna.simulation.results.points import SNR_AXES

# A point's settings have these for their own use.
_RESERVED = ("link", "sampling")


class Position(NamedTuple):
    """Where a point is in the result."""

    label: str
    variant: str
    coordinates: dict[str, Coordinate]
    x: float
    db: float


class LinkToBuild(NamedTuple):
    # The label that the user gave it, and a name that tells it from the run's other links.
    label: str
    name: str
    # A link, or a function without arguments that returns one.
    source: Any
    # Those of `over`.
    values: dict[str, Any]
    positions: list[Position]


class Axes:
    """The first key of `over` is the x axis if it has numbers, and else the SNR is."""

    def __init__(self, over: Mapping[str, Any] | None, snr_db: Any, ebno_db: Any) -> None:
        if not isinstance(over, Mapping | None):
            raise ValueError('over must map names to values, as in {"adc_bits": [3, 4, 6]}')
        snrs = {k: x for k, x in zip(SNR_AXES, (snr_db, ebno_db), strict=True) if x is not None}
        given = [*(over or {}).items(), *snrs.items()]
        names = [key for key, _ in given if key in SNR_AXES]
        if len(names) != 1:
            raise ValueError("give either snr_db or ebno_db")
        self.snr_axis, self.choices = names[0], {key: _values(key, x) for key, x in given}
        first, values = next(iter(self.choices.items()))
        is_numeric = all(type(value) in (int, float) for value in values)
        self.axis = first if is_numeric else self.snr_axis
        self._own = [key for key in self.choices if key != self.snr_axis]
        # These repeat the curves. One SNR needs no saying.
        several = self._own if len(self.choices[self.snr_axis]) == 1 else self.choices
        self._repeating = [key for key in several if key != self.axis]
        self._texts: dict[tuple[str, Any], str] = {}

    def links(self, sources: Mapping[str, Any]) -> list[LinkToBuild]:
        """Return each source at each combination of `over`."""
        if len(sources) * math.prod(map(len, self.choices.values())) > MAX_POINTS:
            raise ValueError(f"the sweep has more points than the limit of {MAX_POINTS}")
        links = [
            self.link(label, source, dict(zip(self._own, values, strict=True)))
            for label, source in sources.items()
            for values in itertools.product(*(self.choices[key] for key in self._own))
        ]
        taken = [(each.label, each.x) for link in links for each in link.positions]
        if len(set(taken)) < len(taken):
            raise ValueError("two curves have the same label, once the values of over are added")
        return links

    def link(self, label: str, source: Any, values: dict[str, Any]) -> LinkToBuild:
        """Return one source at these values of `over`."""
        positions = []
        for db in self.choices[self.snr_axis]:
            own = {**values, self.snr_axis: db}
            coordinates = {key: self._coordinate(key, own[key]) for key in self._repeating}
            variant = "".join(f", {each.text}" for each in coordinates.values())
            positions.append(Position(label + variant, variant, coordinates, own[self.axis], db))
        name = ", ".join([label, *(f"{key} {value!r}" for key, value in values.items())])
        bound = _bound(label, source, values) if values else source
        return LinkToBuild(label, name, bound, values, positions)

    def _coordinate(self, key: str, value: Any) -> Coordinate:
        if (key, value) not in self._texts:
            self._texts[key, value] = describe(key, value, self.choices[key])
        return Coordinate(value, self._texts[key, value])


def _values(key: str, given: Any) -> list[Any]:
    with about(key):
        if key in _RESERVED:
            raise ValueError("results use this name themselves: rename that argument")
        if key in SNR_AXES or isinstance(given, str) or not isinstance(given, Iterable):
            numbers = list(dict.fromkeys(parse_numbers(given)))
            # A number of bits stays an int.
            is_whole = key not in SNR_AXES and all(map(float.is_integer, numbers))
            return [*map(int, numbers)] if is_whole else numbers
        listed = itertools.islice(given, MAX_SWEEP_VALUES + 1)
        values = [x.item() if isinstance(x, np.generic) else x for x in listed]
        if not 0 < len(values) <= MAX_SWEEP_VALUES:
            raise ValueError(f"it needs 1 to {MAX_SWEEP_VALUES} values")
        for x in values:
            if not isinstance(x, bool | int | str) and not (type(x) is float and math.isfinite(x)):
                raise ValueError(f"a result stores only finite numbers and text, got {x!r:.60}")
        return list(dict.fromkeys(values))


def _bound(label: str, build: Any, values: Mapping[str, Any]) -> Callable[[], Any]:
    if not (inspect.isroutine(build) or isinstance(build, type | partial)):
        raise ValueError(f"with over, {label!r} must be a function that builds the link")
    signature = inspect.signature(build)
    for key, value in values.items():
        try:
            signature.bind_partial(**{key: value})
        except TypeError:
            hint = suggestion(key, signature.parameters)
            raise ValueError(f"over: the function of {label!r} takes no {key!r}.{hint}") from None
    try:
        signature.bind(**values)
    except TypeError as error:
        raise ValueError(f"the function of {label!r} is {error}, which over lacks") from None
    return partial(build, **values)
