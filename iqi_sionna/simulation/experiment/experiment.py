"""An experiment: curves, a sweep, theory overlays and a rule for stopping."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.limits import MAX_POINTS
from iqi_sionna.plugins.registry import find_receiver, load_entry_point
from iqi_sionna.simulation.experiment.labels import Coordinate, describe
from iqi_sionna.simulation.experiment.overlays import FORMULAS
from iqi_sionna.simulation.experiment.schema import Schema, about, check_keys
from iqi_sionna.simulation.experiment.settings import (
    CURVE_KEYS,
    Settings,
    is_optional,
    known_needs,
    known_settings,
    numeric_settings,
)
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.experiment.values import parse_numbers, read_measurements
from iqi_sionna.spec.constellation import NO_QAM, QAM
from iqi_sionna.spec.needs import Need
from iqi_sionna.spec.resolver import resolve_warmup
from iqi_sionna.spec.setting import one_of

FORMAT_VERSION = 1
METRICS = ("ber", "bler", "throughput", "estimates")
DEFAULT_WARMUP = 100
QUICK_FRAMES = 4

Table = dict[str, Any]


def _formulas(value: Any) -> list[str]:
    names = value if isinstance(value, list | tuple) else str(value).split(",")
    return [known_name("formula", str(name).replace("_", "-"), FORMULAS) for name in names]


class Planned(NamedTuple):
    """A point to simulate. Points of one `label` and `x` compete, in a `best_of` curve."""

    label: str
    x: float
    settings: Settings
    theory: list[str]
    # The sweep's further keys that repeat its curve, in order.
    coordinates: dict[str, Coordinate]
    # The settings that were given for it but do not apply to it, each with what it would need.
    dropped: tuple[tuple[str, Need], ...] = ()

    @property
    def variant(self) -> str:
        """The end of the label, which the `coordinates` add."""
        return _variant(self.coordinates)


def _variant(coordinates: Mapping[str, Coordinate]) -> str:
    return "".join(f", {each.text}" for each in coordinates.values())


class Experiment(Schema):
    """What an experiment file says; the arguments are its keys.

    Args:
        title: of the plot.
        metric: `ber`, `bler`, `throughput` or `estimates`.
        seed: decides all bits, channels and noise.
        theory: overlays, of `exact`, `integral`, `closed-form` and `floor`.
        link: settings for all curves.
        sweep: values by setting. The first is the x axis, and the others repeat each curve that
            they apply to.
        curve: a table of settings for each, which may have a `label`, `theory` and `best_of`.
        stop: `frames`, or `precision` and `max_frames`.
        panels: a setting, each of whose values gets a panel of the plot.

    >>> Experiment(curve=[{"receiver": "wl"}], sweep={"snr_db": "0:10:20"}).plan()[-1].x
    20.0
    """

    format_version: int = FORMAT_VERSION
    title: str = Field("", max_length=300)
    metric: Annotated[str, one_of("metric", METRICS)] = "ber"
    seed: int = Field(1, ge=0, lt=2**63)
    theory: Annotated[list[str], BeforeValidator(_formulas)] = Field(default_factory=list)
    link: Table = Field(default_factory=dict)
    sweep: Table = Field(default_factory=dict)
    curve: list[Table] = Field([{}], min_length=1)
    stop: Stop = Stop()
    panels: str = ""

    @model_validator(mode="before")
    @classmethod
    def _check_layout(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            if str(data.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
                raise ValueError(
                    f"format_version: this release reads version {FORMAT_VERSION}, "
                    f"not {data['format_version']!r}. Upgrade iqi-sionna"
                )
            for table, schema in (("link", Settings), ("stop", Stop)):
                for key in data.keys() & set(schema.known_keys()):
                    raise ValueError(f"{key} belongs under [{table}]")
        return read_measurements(data)

    @model_validator(mode="after")
    def _check_plan(self) -> Self:
        plan = self.plan()
        with about("panels"):
            check_keys(filter(None, [self.panels]), known_settings().keys() - {self.axis})
        if self.metric == "estimates" and any(
            x.spread for p in plan for x in p.settings.link().mixers
        ):
            raise ValueError("the metric estimates needs one true mixer: give a spread a device")
        if self.metric == "estimates" and any(point.settings.sampling for point in plan):
            raise ValueError("sampling: the metric estimates gives percentiles of plain frames")
        return self

    @property
    def axis(self) -> str:
        """The setting along the x axis: the first of the sweep."""
        return next(iter(self.sweep), "ebno_db" if "ebno_db" in self.link else "snr_db")

    def quick(self) -> "Experiment":
        """Return a smoke test of the same curves: a few frames, at the two ends of the axis."""
        whole = {k: _ends(x) if k == self.axis else x for k, x in _choices(self.sweep).items()}
        first = {key: x if key == self.axis else x[:1] for key, x in whole.items()}
        first_rivals = [
            {**curve, "best_of": {key: [value] for key, value in _rivals(curve)[0].items()}}
            for curve in self.curve
        ]
        title, stop = f"Quick run: {self.title}"[:300], Stop(frames=QUICK_FRAMES)
        quick = {**dict(self), "title": title, "stop": stop}
        # The first choices alone may leave a setting without effect, or a curve without a point.
        for sweep in (first, whole):
            with suppress(ValueError):
                return Experiment(**quick | {"sweep": sweep, "curve": first_rivals})
        return Experiment(**quick | {"sweep": whole})

    def plan(self, warmup_blocks: int | None = None) -> list[Planned]:
        """Return every point, curve by curve.

        Points that set no warm-up share the longest that any of them needs. With `warmup_blocks`
        they have that, and only those that need more have their own.
        """
        # Only now are the options of an installed package's receiver known.
        for name in _values_of("receiver", [self.link, self.sweep, self.curve]):
            load_entry_point(str(name))
        check_keys(self.link, known_settings())
        sweep = _choices(self.sweep)
        if self.axis not in numeric_settings():
            raise ValueError(f"the sweep's first key is its axis, so {self.axis} cannot lead it")
        for key in sweep.keys() & self.link.keys():
            raise ValueError(f"{key} is both under [link] and under [sweep]: keep one")
        asked: list[Planned] = []
        points: list[Planned] = []
        for number, curve in enumerate(self.curve, 1):
            with about(f"curve {number}") if curve.keys() - {"receiver"} else nullcontext():
                planned = self._plan_curve(curve, sweep, MAX_POINTS - len(asked))
                asked += planned
                # The order of declaration has the speed before the carrier, which needs one.
                for key in known_needs():
                    if key in sweep and key != self.axis:
                        planned = _without_repeats(planned, key)
                # Points of one label compete, which only those of a `best_of` may.
                for label in {x.label for x in planned} & {x.label for x in points}:
                    raise ValueError(f"there is more than one curve {label!r}")
            points += planned
        _refuse_idle([*self.link, *sweep], asked)
        return _settled(points, warmup_blocks)

    def warnings(self, plan: list[Planned]) -> list[str]:
        """Return what a user should know before trusting the points of `plan`."""
        counts_errors = self.metric != "estimates"
        found = [message for point in plan for message in point.settings.warnings(counts_errors)]
        tables = [self.link, self.sweep, *self.curve, *(r for c in self.curve for r in _rivals(c))]
        found += _idle_warnings([key for table in tables for key in table], plan)
        if not counts_errors and any(point.theory for point in plan):
            found.append("theory has no effect here: it needs a metric that counts errors")
        has_differential = any(point.settings.kind.waveform == "differential" for point in plan)
        if has_differential and any(map(_is_qam, _values_of("modulation", self.sweep))):
            found.append(f"only the coherent receivers run QAM: {NO_QAM}")
        return list(dict.fromkeys(found))

    def _plan_curve(self, curve: Table, sweep: dict[str, list[Any]], room: int) -> list[Planned]:
        check_keys(curve, [*known_settings(), *CURVE_KEYS])
        own = {key: value for key, value in curve.items() if key not in CURVE_KEYS}
        rivals = _rivals(curve)
        contested = {key for rival in rivals for key in rival}
        for key in (own.keys() | contested) & sweep.keys() | own.keys() & contested:
            raise ValueError(f"{key} is given twice, among the curve, its best_of and the sweep")
        _check_count(math.prod(map(len, [*sweep.values(), rivals])), room)
        self._check_label(curve)
        theory = list(dict.fromkeys(self.theory + _formulas(curve.get("theory", []))))
        further = {key: values for key, values in sweep.items() if key != self.axis}
        along = {self.axis: sweep[self.axis]} if sweep else {}
        numeric = numeric_settings()
        points = []
        for family, step, rival in itertools.product(*map(_combinations, (further, along)), rivals):
            values = {**self.link, **own, **family, **step, **rival}
            if _is_qam(family.get("modulation")) and self._skips_qam(values, sweep):
                continue
            settings = Settings(**values)
            x = getattr(settings, self.axis)
            if x is None:
                raise ValueError(f"it needs {self.axis}, which is on the axis")
            # A swept receiver starts the label, unless the curve has one of its own.
            leading = {k: v for k, v in family.items() if k == "receiver" and "label" not in curve}
            coordinates = {}
            for key in family:
                if key not in leading:
                    text = describe(key, family[key], further[key])
                    value = getattr(settings, key) if key in numeric else text
                    coordinates[key] = Coordinate(value, text)
            label = self._name(leading | curve) + _variant(coordinates)
            points.append(Planned(label, x, settings, theory, coordinates))
        _refuse_idle([*own, *contested], points)
        return points

    def _skips_qam(self, values: Table, sweep: dict[str, list[Any]]) -> bool:
        """In a sweep over PSK and QAM, a differential receiver leaves QAM to the coherent ones."""

        def is_differential(name: Any) -> bool:
            return find_receiver(name).waveform == "differential"

        receivers = _values_of("receiver", [self.link, self.sweep, self.curve])
        has_both = not all(map(_is_qam, sweep["modulation"])) and not all(
            map(is_differential, receivers)
        )
        return has_both and is_differential(values.get("receiver", "differential"))

    def _name(self, curve: Table) -> str:
        rivals = [describe("receiver", each) for each in _values_of("receiver", curve)]
        receiver = " or ".join(dict.fromkeys(rivals)) or self.link.get("receiver", "differential")
        details = [
            describe(key, value, [other[key] for other in self._alike(curve, key)])
            for key, value in curve.items()
            if key not in CURVE_KEYS
        ]
        return str(
            curve.get("label", ", ".join(dict.fromkeys([describe("receiver", receiver), *details])))
        )

    def _alike(self, curve: Table, key: str) -> list[Table]:
        """Return the curves that have no label, and that only `key` could tell from this one."""
        ignored = key, *CURVE_KEYS, *self.sweep

        def others(table: Table) -> list[str]:
            return [describe(k, x) for k, x in table.items() if k not in ignored]

        unlabelled = (x for x in self.curve if key in x and "label" not in x)
        return [other for other in unlabelled if others(other) == others(curve)]

    def _check_label(self, curve: Table) -> None:
        label = self._name(curve)
        if not 0 < len(label.strip()) <= 200:
            raise ValueError("label: it must have 1 to 200 characters")


def _values_of(key: str, tables: Any) -> list[Any]:
    """Return every value that `key` has, in nested tables and lists."""
    if isinstance(tables, list | tuple):
        return [value for table in tables for value in _values_of(key, table)]
    if not isinstance(tables, Mapping):
        return []
    own = tables.get(key, [])
    values = list(own) if isinstance(own, list | tuple) else [] if own is None else [own]
    return values + _values_of(key, tables.get("best_of"))


def _is_qam(modulation: Any) -> bool:
    return str(modulation).strip().lower() in QAM


def _choices(table: Any) -> dict[str, list[Any]]:
    """Return the values that a sweep or a `best_of` gives each of its settings."""
    if not isinstance(table, Mapping):
        raise ValueError("best_of must be a table, such as { pilot_spacing = [4, 8] }")
    check_keys(table, known_settings())
    choices = {}
    for key, value in table.items():
        with about(key):
            values = parse_numbers(value) if key in numeric_settings() else value
            if not isinstance(values, list | tuple) or not values:
                raise ValueError(f"expected a list of values, got {value!r}")
        choices[key] = [each for i, each in enumerate(values) if each not in values[:i]]
    return choices


def _rivals(curve: Table) -> list[Table]:
    """Return every combination of a curve's `best_of`, which is a table or a list of them."""
    tables = curve.get("best_of") or {}
    grids = [_choices(table) for table in (tables if isinstance(tables, list) else [tables])]
    _check_count(sum(math.prod(map(len, grid.values())) for grid in grids), MAX_POINTS)
    return [rival for grid in grids for rival in _combinations(grid)]


def _check_count(points: int, room: int) -> None:
    if points > room:
        raise ValueError(f"the experiment has more points than the limit of {MAX_POINTS}")


def _ends(values: list[Any]) -> list[Any]:
    return values if len(values) < 2 else [values[0], values[-1]]


def _combinations(choices: dict[str, list[Any]]) -> Iterator[Table]:
    for values in itertools.product(*choices.values()):
        yield dict(zip(choices, values, strict=True))


def _idle_everywhere(points: list[Planned]) -> dict[str, Need]:
    """Return the settings that have an effect on none of these points, each with its need."""
    first, *others = (point.settings.unmet_needs() for point in points)
    return {key: need for key, need in first.items() if all(key in each for each in others)}


def _refuse_idle(keys: list[str], points: list[Planned]) -> None:
    """Refuse an optional setting that changes nothing, as the mistake would look like a result."""
    idle = _idle_everywhere(points)
    for key in keys:
        if key in idle and is_optional(key):
            raise ValueError(idle[key].message(key))


def _idle_warnings(keys: list[str], points: list[Planned]) -> list[str]:
    """Return a warning for each of the given `keys` that some or all of the curves ignore."""
    idle = _idle_everywhere(points)
    found = [idle[key].message(key) for key in keys if key in idle]
    curves: dict[tuple[str, Need], dict[str, None]] = {}
    for point in points:
        for key, need in point.dropped:
            if key not in idle and not need.is_evident:
                curves.setdefault((key, need), {})[repr(point.label)] = None
    for (key, need), labels in curves.items():
        others = " and others" if len(labels) > 3 else ""
        found.append(need.message(key, f"on {', '.join(list(labels)[:3])}{others}"))
    return found


def _without_repeats(points: list[Planned], key: str) -> list[Planned]:
    """Merge the curves that differ only in a swept `key` which has no effect on them.

    One point that the key changes, at any `x` or among its rivals, keeps the curves apart.
    """
    curves: dict[str, list[Planned]] = {}
    for point in points:
        curves.setdefault(point.label, []).append(point)
    # One value shows whether the key applies. Another may ask for nothing, as a speed of 0 does.
    merged: dict[str, list[Planned]] = {}
    for curve in curves.values():
        label = _without_coordinate(curve[0], key).label
        need = None if label in merged else _idle_everywhere(curve).get(key)
        if need:
            merged[label] = [
                _without_coordinate(point, key)._replace(
                    settings=point.settings.without(key), dropped=(*point.dropped, (key, need))
                )
                for point in curve
            ]
    kept: dict[str, list[Planned]] = {}
    for curve in curves.values():
        chosen = merged.get(_without_coordinate(curve[0], key).label, curve)
        kept[chosen[0].label] = chosen
    return [point for curve in kept.values() for point in curve]


def _without_coordinate(point: Planned, key: str) -> Planned:
    others = {name: each for name, each in point.coordinates.items() if name != key}
    label = point.label.removesuffix(point.variant) + _variant(others)
    return point._replace(label=label, coordinates=others)


def _settled(points: list[Planned], usual: int | None) -> list[Planned]:
    """Keep what applies, and give all receivers one warm-up, so that they see the same frames."""
    unset = [x.settings.receiver_spec for x in points if x.settings.warmup_blocks is None]
    # A smoother would learn from a warm-up, and so show the BER of a longer frame. It gets none.
    needed = (resolve_warmup(x, DEFAULT_WARMUP) for x in unset if not x.kind.is_smoother)
    shared = usual or max(needed, default=0)

    def settled(point: Planned) -> Planned:
        dropped = {k: need for k, need in point.settings.unmet_needs().items() if is_optional(k)}
        settings = point.settings.without(*dropped)
        if settings.warmup_blocks is None:
            is_smoother = settings.kind.is_smoother
            warmup = 0 if is_smoother else resolve_warmup(settings.receiver_spec, shared)
            settings = settings.model_copy(update={"warmup_blocks": warmup})
        return point._replace(settings=settings, dropped=(*point.dropped, *dropped.items()))

    return [*map(settled, points)]
