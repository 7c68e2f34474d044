"""One measured point, as kept in `run.json`."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, PositiveFloat, PositiveInt

from iqi_sionna._support.fingerprint import Fingerprint
from iqi_sionna.simulation.experiment.labels import Coordinate
from iqi_sionna.simulation.experiment.stop import Reason
from iqi_sionna.simulation.results.statistics import (
    Errors,
    Estimate,
    Groups,
    WeightedErrors,
    add_to_groups,
    effective_frames,
)
from iqi_sionna.spec.grid import Grid

SNR_AXES = ("snr_db", "ebno_db")


def rate_text(value: float) -> str:
    """Return it short enough for the table to fit 80 columns."""
    return f"{value:.2e}".replace("e-0", "e-").removesuffix("e+00") if value else "0"


def interval_text(rate: Estimate) -> str:
    value, low, high = rate
    return f"{rate_text(low)} to {rate_text(high)}" if value else f"below {rate_text(high)}"


class Stored(BaseModel):
    """A part of `run.json`. A field with an alias has that name in the file."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)


class System(BaseModel):
    """What a BER depends on much, and a command may leave to its defaults."""

    model_config = ConfigDict(frozen=True)

    grid: Grid
    domain: str
    # The largest Doppler shift, if the channel tells it.
    doppler_hz: float | None
    warmup_blocks: NonNegativeInt | None = None
    pilot_spacing: PositiveInt | None = None


class LinkInfo(Stored):
    """What a link says about itself at one SNR."""

    bits_per_frame: PositiveInt
    # Codewords, or Alamouti blocks if uncoded. For a link that is not ours, the rows of its bits.
    blocks_per_frame: PositiveInt
    # The bit errors that one bad frame is assumed to bring, until some have been seen.
    burst: PositiveFloat
    bit_rate: float | None = None
    # Of one of our links.
    system: System | None = None
    snr_db: float | None = None
    ebno_db: float | None = None
    # The fingerprints of a user's parts, by their place in the link.
    parts: dict[str, Fingerprint] = Field(default_factory=dict)
    # A digest of the software and the processor that their graphs hold for.
    traced_with: str | None = None
    # With such parts, the bit errors in one fixed batch: at the point's own SNR, and at 0 dB.
    probe: tuple[tuple[NonNegativeInt, ...], tuple[NonNegativeInt, ...]] | None = None
    # The number of snapshots in a dataset that repeats.
    snapshots: PositiveInt | None = None

    @property
    def no(self) -> float:
        """The noise variance."""
        return 10 ** (-(self.snr_db or 0) / 10)


class ErrorCounts(Stored):
    """The counts of a point. It is replaced whole, so an interrupt cannot leave half a unit."""

    model_config = ConfigDict(frozen=True)

    frames: NonNegativeInt = 0
    bits: Errors = Errors()
    blocks: Errors = Errors()
    # Under importance sampling, the rates come from these.
    weighted_bits: WeightedErrors | None = None
    weighted_blocks: WeightedErrors | None = None
    # For paired intervals. A file of format 2 or less has none.
    bit_groups: Groups | None = None
    block_groups: Groups | None = None

    def plus(self, counts: NDArray[Any]) -> "ErrorCounts":
        """Return these with more frames, given rows of bit errors, block errors and any weights."""
        bits, blocks = counts[:2].astype(np.int64)
        weighted = {}
        if len(counts) > 2:
            weighted = {
                name: (getattr(self, name) or WeightedErrors()).plus(errors, counts[2])
                for name, errors in (("weighted_bits", bits), ("weighted_blocks", blocks))
            }
        weights = counts[2] if len(counts) > 2 else 1
        return ErrorCounts(
            frames=self.frames + len(bits),
            bits=self.bits.plus(bits),
            blocks=self.blocks.plus(blocks),
            bit_groups=add_to_groups(self.bit_groups, self.frames, bits * weights),
            block_groups=add_to_groups(self.block_groups, self.frames, blocks * weights),
            **weighted,
        )


class Point(Stored):
    """One link at one SNR. `ber`, `bler` and `throughput` are `(value, low, high)`.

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
    # The swept values that the variant tells of, by their names.
    coordinates: dict[str, Coordinate] = Field(default_factory=dict)
    x: float
    settings: dict[str, Any]
    # One for each antenna or for all; `None` is a perfect mixer.
    tx_irr_db: list[float | None] = Field(default_factory=list)
    rx_irr_db: list[float | None] = Field(default_factory=list)
    # Of a numbered `device`, each antenna's amplitude and phase, such as `tx1_gain_db`.
    mixers: dict[str, float] = Field(default_factory=dict)
    # Each overlay's BER, or the reason why it does not apply.
    theory: dict[str, float | str] = Field(default_factory=dict)
    batch_size: NonNegativeInt = 0
    info: LinkInfo | None = Field(None, alias="facts")
    tally: ErrorCounts = ErrorCounts()
    stopped: Reason = "unfinished"
    # A file of format 3 or less may have points that an even earlier release counted.
    counts_version: int | None = None

    @property
    def stem(self) -> str:
        """The label without its variant."""
        return self.label.removesuffix(self.variant)

    @property
    def frames(self) -> int:
        return self.tally.frames

    @property
    def independent_frames(self) -> int:
        """The frames that had a channel of their own, which a dataset's repeats have not."""
        snapshots = self.info.snapshots if self.info else None
        return min(self.frames, snapshots or self.frames)

    def on_its_snapshots(self) -> "Point":
        """Return a copy whose intervals hold for a dataset's very snapshots, and no others."""
        assert self.info
        return self.model_copy(update={"info": self.info.model_copy(update={"snapshots": None})})

    @property
    def bit_errors(self) -> int:
        return self.tally.bits.total

    @property
    def bits(self) -> int:
        return self.frames * self.info.bits_per_frame if self.info else 0

    @property
    def bits_per_block(self) -> int:
        """In one of the blocks whose errors `bler` counts."""
        return self.info.bits_per_frame // self.info.blocks_per_frame if self.info else 0

    @property
    def ber(self) -> Estimate:
        if not (self.info and self.frames):
            return _UNKNOWN
        tally, size, bad_frame = self.tally, self.info.bits_per_frame, self.info.burst
        return self._rate(tally.bits, tally.weighted_bits, size, bad_frame)

    @property
    def bler(self) -> Estimate:
        if not (self.info and self.frames):
            return _UNKNOWN
        # In a fade, all the blocks of a frame can fail together.
        blocks = self.info.blocks_per_frame
        return self._rate(self.tally.blocks, self.tally.weighted_blocks, blocks, blocks)

    def _rate(
        self, raw: Errors, weighted: WeightedErrors | None, per_frame: int, bad_frame: float
    ) -> Estimate:
        if weighted is None:
            return raw.rate(self.frames, per_frame, bad_frame, self.independent_frames)
        return weighted.rate(self.frames, per_frame, bad_frame, raw.frames_hit)

    @property
    def effective_frames(self) -> float:
        """How many frames of equal errors the BER rests on. A precision of 10 % takes about 400."""
        share = self.independent_frames / max(self.frames, 1)
        return share * effective_frames(self.tally.weighted_bits or self.tally.bits)

    @property
    def throughput(self) -> Estimate:
        """Information bits a second, in blocks that arrive without an error."""
        if not (self.info and self.info.bit_rate):
            return _UNKNOWN
        value, high, low = (self.info.bit_rate * (1 - share) for share in self.bler)
        return Estimate(value, low, high)

    @property
    def interval_text(self) -> str:
        return interval_text(self.ber)

    def __repr__(self) -> str:
        ber = f"BER {rate_text(self.ber.value)} ({self.interval_text}), " if self.frames else ""
        return f"<Point {self.label!r} at {self.x:g}: {ber}{self.frames} frames>"

    __str__ = __repr__

    def width(self, metric: str) -> float:
        """Return half the interval over the value; for throughput, over the link's bit rate."""
        value, low, high = self.ber if metric == "ber" else self.bler
        scale = 1 if metric == "throughput" else value
        return (high - low) / (2 * scale) if scale > 0 else math.inf


_UNKNOWN = Estimate(math.nan, math.nan, math.nan)
