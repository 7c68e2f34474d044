"""What a run has measured, as kept in `run.json`."""

from collections.abc import Iterable
from typing import Any, Literal

from pydantic import BaseModel, Field, PositiveInt

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.text import printable
from iqi_sionna._support.warnings import warn
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.results import crossings, paired, summary, yields
from iqi_sionna.simulation.results.points import Point, Stored
from iqi_sionna.simulation.results.statistics import Estimate
from iqi_sionna.theory import OutOfRangeError

# The layout of `run.json`. Raise it only together with a migration in `run_file.py`.
FORMAT_VERSION = 4
# Raise this when a change alters the counts of a seed, or the digest of a link.
COUNTS_VERSION = 7


class LearningCurve(BaseModel):
    """Blind estimates block by block: the 10th, 50th and 90th percentile over frames."""

    label: str
    settings: dict[str, Any]
    frames: PositiveInt
    # `gamma_r` and `gamma_t_squared` hold relative errors; `rx_irr_db` and `tx_irr_db` estimates.
    percentiles: dict[str, tuple[list[float], list[float], list[float]]]


class Result(Stored):
    """The points of a run, with all that is needed to repeat, resume or extend it.

    `run`, `sweep` and `load_result` make it. `warnings` says what to know before trusting it.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> [(point.x, point.frames) for point in run(study).curve("differential")]
    [(5.0, 8)]
    """

    format_version: int = FORMAT_VERSION
    counts_version: int = COUNTS_VERSION
    title: str = ""
    metric: Literal["ber", "bler", "throughput", "estimates"] = "ber"
    axis: str
    seed: int
    stop: Stop
    device: str = ""
    versions: dict[str, str] = Field(default_factory=dict)
    warnings: list[str] = Field(default_factory=list)
    points: list[Point] = Field(default_factory=list)
    learning_curves: list[LearningCurve] = Field(default_factory=list, alias="courses")
    # The setting that the plot is split by.
    panels: str = ""

    def __repr__(self) -> str:
        return summary.as_text(self.title, self.cells(), self._remarks())

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return summary.as_html(self.title, self.cells(), self._remarks())

    def cells(self) -> list[list[str]]:
        """Return a table's header, then the measured points; of rivals, the best."""
        best = [point for points in self.curves().values() for point in points]
        return summary.cells(best, self.points, self.axis, self.metric)

    def _remarks(self) -> list[str]:
        curves = [f"Learning curve: {printable(curve.label)}" for curve in self.learning_curves]
        return (
            summary.system_lines(self.points)
            + curves
            + [f"Warning: {printable(message)}" for message in self.warnings]
        )

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(point.label for point in self.points))

    def add_warnings(self, warnings: Iterable[str]) -> None:
        """Keep each warning once."""
        new = list(warnings)
        if new:
            self.warnings = list(dict.fromkeys(self.warnings + new))

    def update_stop(self, point: Point) -> None:
        """Set why the point has stopped, if it has."""
        # Precision is judged after whole batches only, as a run without interruption would.
        whole = point.frames >= self.stop.budget or not point.frames % (point.batch_size or 1)
        is_judged = whole and self.stop.frames is None
        # A dataset's repeats average the noise, but leave the interval as wide as it is.
        repeats = point.independent_frames < point.frames
        judged = point.on_its_snapshots() if repeats else point
        reason = self.stop.reason(point.frames, judged.width(self.metric) if is_judged else 1.0)
        if is_judged and repeats and reason != "unfinished":
            is_precise = point.width(self.metric) <= self.stop.precision
            reason = "precision" if is_precise else "snapshots"
        point.stopped = reason

    def by_label(self) -> dict[str, list[Point]]:
        """Return all points by their label, measured or not."""
        found: dict[str, list[Point]] = {}
        for point in self.points:
            found.setdefault(point.label, []).append(point)
        return found

    def curves(self) -> dict[str, list[Point]]:
        """Return every `curve` by its label."""
        return {label: self._best(points) for label, points in self.by_label().items()}

    def curve(self, label: str) -> list[Point]:
        """Return a curve's measured points along the axis; of rivals in a `best_of`, the best."""
        points = [point for point in self.points if point.label == label]
        if not points:
            raise ValueError(f"there is no curve {label!r}. Known: {'; '.join(self.labels)}")
        return self._best(points)

    def _best(self, points: list[Point]) -> list[Point]:
        sign = -1 if self.metric == "throughput" else 1
        best: dict[float, Point] = {}
        measured = (point for point in points if point.frames)
        for point in sorted(measured, key=lambda p: (p.x, sign * getattr(p, self.metric).value)):
            best.setdefault(point.x, point)
        return list(best.values())

    def snr_at(self, label: str, target_ber: float, *, metric: str = "ber") -> Estimate:
        """Return the SNR or Eb/N0 in dB, whichever is the axis, where a curve falls to this BER.

        With `metric="bler"`, the target is a BLER. It interpolates, and raises
        `theory.OutOfRangeError` rather than extrapolate. An end of the interval that lies beyond
        the measured points is infinite.
        """
        points, target = self.curve(label), self._target(target_ber, metric)
        try:
            return crossings.of_points(points, *target)
        except OutOfRangeError as error:
            raise OutOfRangeError(f"{label!r} has no figure for {target_ber:g}: {error}") from None

    def gap_db(
        self, label: str, reference: str, target_ber: float, *, metric: str = "ber"
    ) -> Estimate:
        """Return how much more SNR `label` needs for this BER, or BLER, than `reference` does.

        The interval is paired: frames that both curves have met narrow it. If either curve does
        not cross the target, it raises `theory.OutOfRangeError`, as `snr_at` does.
        """
        for each in (label, reference):
            self.snr_at(each, target_ber, metric=metric)
        curves = self.curve(label), self.curve(reference)
        return paired.gap(*curves, *self._target(target_ber, metric))

    def ratio(self, label: str, reference: str, *, metric: str = "ber") -> list[paired.Ratio]:
        """Return the BER, or BLER, of `label` over that of `reference`, with a paired interval.

        There is one for each place on the axis that both have, which is its attribute `x`.
        """
        metric = known_name("metric", metric, crossings.RATES)
        others = {point.x: point for point in self.curve(reference)}
        return [paired.ratio(p, others[p.x], metric) for p in self.curve(label) if p.x in others]

    def yield_at(self, label: str, ber: float, *, metric: str = "ber") -> Estimate:
        """Return the share of devices whose BER, or BLER, is at most this, on the axis `device`.

        The interval counts the number of devices, and those that are too close to call.
        """
        metric = known_name("metric", metric, crossings.RATES)
        crossings.Target(metric, ber).check()
        if self.axis != yields.DEVICE_AXIS:
            raise ValueError(f"a yield needs device as the first key of the sweep, not {self.axis}")
        points = self.curve(label)
        if not points:
            raise ValueError(f"the curve {label!r} has no frames yet")
        if (
            len(points) > 2
            and len({(p.frames, p.bit_errors) for p in points}) == 1
            and points[0].bit_errors
        ):
            warn(
                f"all devices of {label!r} have the very same errors, so its link ignores their "
                "number. Let it choose the mixers: a layer's spread draws new ones for each frame"
            )
        return yields.share_meeting([getattr(point, metric) for point in points], ber)

    def _target(self, rate: float, metric: str) -> tuple[float, str]:
        metric = known_name("metric", metric, crossings.RATES)
        if self.axis == yields.DEVICE_AXIS:
            raise ValueError("devices have no order to read an SNR off: use yield_at")
        crossings.Target(metric, rate).check(self.axis)
        return rate, metric
