"""What a run has measured, as kept in `run.json`."""

import json
import math
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
)

from iqi_sionna._support.limits import MAX_RESULT_BYTES
from iqi_sionna._support.text import read_text
from iqi_sionna.simulation.output import crossings, summary
from iqi_sionna.simulation.output.statistics import (
    Errors,
    Estimate,
    WeightedErrors,
    effective_frames,
)
from iqi_sionna.simulation.spec.schema import explain
from iqi_sionna.simulation.spec.stop import Reason, Stop

# Version 2 adds weighted counts. A result without them is still written as version 1.
FORMAT_VERSION = 2
# Raise this when a change alters the counts of a seed, and say in `revisions.py` for which points.
COUNTS_VERSION = 3
RUN_FILE = "run.json"


class Facts(BaseModel):
    """What a link says about itself at one noise level."""

    bits_per_frame: PositiveInt
    # Codewords, or Alamouti blocks if uncoded. For a link that is not ours, the rows of its bits.
    blocks_per_frame: PositiveInt
    # The bit errors that one bad frame is assumed to bring, until some have been seen.
    burst: PositiveFloat
    bit_rate: float | None = None
    snr_db: float | None = None
    ebno_db: float | None = None
    # A digest of the weights of a user's receiver.
    receiver_weights: str | None = None

    @property
    def no(self) -> float:
        """The noise variance."""
        return 10 ** (-(self.snr_db or 0) / 10)


class Tally(BaseModel):
    """The counts of a point. It is replaced whole, so an interrupt cannot leave half a unit."""

    model_config = ConfigDict(frozen=True)

    frames: NonNegativeInt = 0
    bits: Errors = Errors()
    blocks: Errors = Errors()
    # Under importance sampling, the rates come from these.
    weighted_bits: WeightedErrors | None = None
    weighted_blocks: WeightedErrors | None = None

    def plus(self, counts: NDArray[Any]) -> "Tally":
        """With more frames: a row of bit errors, one of block errors, and any of weights."""
        bits, blocks = counts[:2].astype(np.int64)
        weighted = {}
        if len(counts) > 2:
            weighted = {
                name: (getattr(self, name) or WeightedErrors()).plus(errors, counts[2])
                for name, errors in (("weighted_bits", bits), ("weighted_blocks", blocks))
            }
        return Tally(
            frames=self.frames + len(bits),
            bits=self.bits.plus(bits),
            blocks=self.blocks.plus(blocks),
            **weighted,
        )


class Point(BaseModel):
    """One link at one noise level. `ber`, `bler` and `throughput` are `(value, low, high)`.

    `settings` holds all that decided it, and `stopped` why it has no more `frames`. With the
    sampling `deep-fades`, the rates are weighted, and `bit_errors` is the raw count.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> point = run(study).points[0]
    >>> point.ber.low < point.bit_errors / point.bits < point.ber.high
    True
    """

    label: str
    # The end of the label, which several curves may share. Plots give it a marker.
    variant: str = ""
    x: float
    settings: dict[str, Any]
    # One for each antenna or for all; `None` is a perfect mixer.
    tx_irr_db: list[float | None] = Field(default_factory=list)
    rx_irr_db: list[float | None] = Field(default_factory=list)
    # Each overlay's BER, or the reason why it does not apply.
    theory: dict[str, float | str] = Field(default_factory=dict)
    batch_size: NonNegativeInt = 0
    facts: Facts | None = None
    tally: Tally = Tally()
    stopped: Reason = "unfinished"
    # Set if the counts are of a version that this release does not continue.
    counts_version: int | None = None
    # For a link known by what it does: the two levels and the frames that its digest is taken on.
    probe: tuple[float, float, PositiveInt] | None = None

    @property
    def frames(self) -> int:
        return self.tally.frames

    @property
    def bit_errors(self) -> int:
        return self.tally.bits.total

    @property
    def bits(self) -> int:
        return self.frames * self.facts.bits_per_frame if self.facts else 0

    @property
    def ber(self) -> Estimate:
        if not (self.facts and self.frames):
            return _UNKNOWN
        tally, size, burst = self.tally, self.facts.bits_per_frame, self.facts.burst
        return self._rate(tally.bits, tally.weighted_bits, size, burst)

    @property
    def bler(self) -> Estimate:
        if not (self.facts and self.frames):
            return _UNKNOWN
        # In a fade, all the blocks of a frame can fail together.
        blocks = self.facts.blocks_per_frame
        return self._rate(self.tally.blocks, self.tally.weighted_blocks, blocks, blocks)

    def _rate(
        self, raw: Errors, weighted: WeightedErrors | None, per_frame: int, burst: float
    ) -> Estimate:
        if weighted is None:
            return raw.rate(self.frames, per_frame, burst)
        return weighted.rate(self.frames, per_frame, burst, raw.frames_hit)

    @property
    def effective_frames(self) -> float:
        """How many frames of equal errors the BER rests on. A precision of 10 % takes about 400."""
        return effective_frames(self.tally.weighted_bits or self.tally.bits)

    @property
    def throughput(self) -> Estimate:
        """Information bits a second, in blocks that arrive without an error."""
        if not (self.facts and self.facts.bit_rate):
            return _UNKNOWN
        value, high, low = (self.facts.bit_rate * (1 - share) for share in self.bler)
        return Estimate(value, low, high)

    def __repr__(self) -> str:
        ber = f"BER {summary.rate_text(self.ber.value)} ({summary.interval_text(self)}), "
        return (
            f"<Point {self.label!r} at {self.x:g}: {ber * bool(self.frames)}{self.frames} frames>"
        )

    __str__ = __repr__

    def width(self, metric: str) -> float:
        """Half the interval over the value; for throughput, over the link's bit rate."""
        value, low, high = self.ber if metric == "ber" else self.bler
        scale = 1 if metric == "throughput" else value
        return (high - low) / (2 * scale) if scale > 0 else math.inf


_UNKNOWN = Estimate(math.nan, math.nan, math.nan)


class LearningCurve(BaseModel):
    """Blind estimates block by block: the 10th, 50th and 90th percentile over frames."""

    label: str
    settings: dict[str, Any]
    frames: PositiveInt
    # `gamma_r` and `gamma_t_squared` hold relative errors; `rx_irr_db` and `tx_irr_db` estimates.
    percentiles: dict[str, tuple[list[float], list[float], list[float]]]


class Result(BaseModel):
    """The points of a run, with all that is needed to repeat, resume or extend it.

    `run`, `sweep` and `load_result` make it. `warnings` says what to know before trusting it.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> [(point.x, point.frames) for point in run(study).curve("differential")]
    [(5.0, 8)]
    """

    format_version: int = 1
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
    # The learning curves, under the name that stored files and programs know them by.
    courses: list[LearningCurve] = Field(default_factory=list)

    # The setting that the plot is split by.
    panels: str = ""

    def __repr__(self) -> str:
        return summary.as_text(self)

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(point.label for point in self.points))

    def add_warnings(self, warnings: Iterable[str]) -> None:
        """Keep each warning once."""
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    def update_stop(self, point: Point) -> None:
        """Set why the point has stopped, if it has."""
        if point.tally.weighted_bits:
            # A release that knows no weights would show the raw counts as a BER.
            self.format_version = FORMAT_VERSION
        # Precision is judged after whole batches only, as a run without interruption would.
        whole = point.frames >= self.stop.budget or not point.frames % (point.batch_size or 1)
        width = point.width(self.metric) if whole and self.stop.frames is None else 1.0
        point.stopped = self.stop.reason(point.frames, width)

    def curve(self, label: str) -> list[Point]:
        """A curve's measured points along the axis; of rivals in a `best_of`, the best."""
        if label not in self.labels:
            raise ValueError(f"there is no curve {label!r}. Known: {', '.join(self.labels)}")
        sign = -1 if self.metric == "throughput" else 1
        best: dict[float, Point] = {}
        measured = [point for point in self.points if point.label == label and point.frames]
        for point in sorted(measured, key=lambda p: (p.x, sign * getattr(p, self.metric).value)):
            best.setdefault(point.x, point)
        return list(best.values())

    def snr_at(self, label: str, target_ber: float) -> Estimate:
        """The SNR or Eb/N0 in dB, whichever is the axis, at which a curve falls to this BER.

        It interpolates, and raises `theory.OutOfRangeError` rather than extrapolate. An end of
        the interval that lies beyond the measured points is infinite.
        """
        crossings.check_target(target_ber, self.axis)
        points = self.curve(label)
        return crossings.crossing([p.x for p in points], [p.ber for p in points], target_ber)

    def gap_db(self, label: str, reference: str, target_ber: float) -> Estimate:
        """How much more SNR the curve `label` needs for this BER than `reference` does."""
        return crossings.gap(self.snr_at(label, target_ber), self.snr_at(reference, target_ber))


def load_result(path: str | PathLike[str]) -> Result:
    """The result in a folder, or in its `run.json`. The file is data: nothing in it is run.

    Args:
        path: the folder or the file.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> run(study, "results/small").points == load_result("results/small").points
    True
    """
    file = Path(path, RUN_FILE) if Path(path).is_dir() else Path(path)
    if file.suffix.lower() in (".csv", ".png"):
        raise ValueError(f"a result is read from its {RUN_FILE}: give the folder, {file.parent}")
    text = read_text(file, MAX_RESULT_BYTES)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} is not a run.json, or is damaged: {error}") from None
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{file} is not a result of iqi-sionna: it has no format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade iqi-sionna"
        )
    try:
        return Result.model_validate(data)
    except ValidationError as error:
        raise ValueError(f"{file} is damaged: {explain(error)}") from None
