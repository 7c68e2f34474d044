"""Which of a frame's bits are sent and counted, how they are coded, and what they cost."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import finite, whole
from iqi_sionna._support.limits import CODERATES, CODEWORD_LENGTHS
from iqi_sionna.spec.constellation import MODULATIONS
from iqi_sionna.spec.grid import Grid
from iqi_sionna.spec.receivers import PILOT_BOOST_DB

# 5G's highest rate. A message is rounded up to whole bits, but not past this.
HIGHEST_RATE = 948 / 1024
# The first block of a differential frame.
REFERENCES = IDENTITY, LOW_PEAK = "identity", "low-peak"


def counted_blocks(grid: Grid, warmup_blocks: int) -> int:
    """Return the number of a frame's blocks that follow its first block and its warm-up."""
    return grid.num_blocks - 1 - warmup_blocks


@dataclass(frozen=True)
class Frame:
    """One channel draw: a first block, `warmup_blocks` that are not counted, then the rest."""

    grid: Grid
    warmup_blocks: int
    modulation: str
    precision: str = "single"

    @property
    def counted_blocks(self) -> int:
        return counted_blocks(self.grid, self.warmup_blocks)

    @property
    def bits_per_block(self) -> int:
        return 2 * self.grid.num_active * MODULATIONS[self.modulation]

    @property
    def num_drawn(self) -> int:
        """Bits are drawn for every block and taken from the end, so that waveforms share them."""
        return self.grid.num_blocks * self.bits_per_block


@dataclass(frozen=True)
class PilotBlocks:
    """Every `spacing`-th block and the last one is a pilot.

    In the others, `tracking_pilots` subcarriers carry known symbols.
    """

    layout: Grid
    spacing: int
    boost_db: float = 0.0
    tracking_pilots: int = 0

    def __post_init__(self) -> None:
        whole("pilot_spacing, in blocks,", self.spacing, 2)
        PILOT_BOOST_DB.check(self.boost_db)
        if self.layout.num_blocks < 3:
            raise ValueError("a frame with pilots needs at least 6 OFDM symbols")
        count = whole("tracking_pilots", self.tracking_pilots, 0, self.layout.num_active - 2)
        if count % 2:
            raise ValueError(f"tracking_pilots must be even, for mirror pairs, got {count}")

    @cached_property
    def positions(self) -> NDArray[np.int64]:
        """The blocks that are pilots."""
        count = self.layout.num_blocks
        return np.union1d(np.arange(0, count, self.spacing), [count - 1])

    @cached_property
    def data_positions(self) -> NDArray[np.int64]:
        """The blocks that carry data."""
        return np.setdiff1d(np.arange(self.layout.num_blocks), self.positions)

    @cached_property
    def tracking_subcarriers(self) -> NDArray[np.int64]:
        """The tracking pilots' places among the active ones, evenly spread over each side."""
        half, pairs = self.layout.half, self.tracking_pilots // 2
        upper = half + (2 * np.arange(pairs) + 1) * half // max(2 * pairs, 1)
        return np.union1d(2 * half - 1 - upper, upper)

    @cached_property
    def data_subcarriers(self) -> NDArray[np.int64]:
        """The places of the other active subcarriers."""
        return np.setdiff1d(np.arange(self.layout.num_active), self.tracking_subcarriers)

    @property
    def power(self) -> float:
        """A pilot block's power over a data block's."""
        return 10 ** (self.boost_db / 10)

    @property
    def options(self) -> dict[str, float]:
        """As the arguments of a layer."""
        return {
            "pilot_spacing": self.spacing,
            "pilot_boost_db": self.boost_db,
            "tracking_pilots": self.tracking_pilots,
        }


class Codewords(NamedTuple):
    """A frame's equal codewords, of `n` bits that carry `k`."""

    number: int
    n: int
    k: int

    @classmethod
    def fit(cls, capacity: int, coderate: float, longest: int) -> "Codewords":
        """Return as few codewords as fill `capacity` bits."""
        finite("coderate", coderate, *CODERATES)
        number = math.ceil(capacity / whole("codeword_length", longest, *CODEWORD_LENGTHS))
        n = capacity // number
        k = math.ceil(n * coderate - 1e-9)
        if coderate > 0.92:
            k = min(k, math.floor(n * HIGHEST_RATE))
        if k < 12:
            raise ValueError(f"{capacity} counted bits are too few for a codeword: add blocks")
        return cls(number, n, k)


@dataclass(frozen=True)
class Payload:
    """The data of a frame."""

    frame: Frame
    is_differential: bool
    pilots: PilotBlocks | None
    # The rate and the most bits in a codeword.
    code: tuple[float, int] | None
    # Whether its estimate is bits, or else LLRs.
    hard_out: bool
    reference: str = IDENTITY

    @cached_property
    def data_blocks(self) -> NDArray[np.int64]:
        """The blocks that carry data."""
        plain = np.arange(int(self.is_differential), self.frame.grid.num_blocks)
        return self.pilots.data_positions if self.pilots else plain

    @property
    def data_subcarriers(self) -> int:
        """The number of subcarriers that carry data in a data block."""
        return self.frame.grid.num_active - (self.pilots.tracking_pilots if self.pilots else 0)

    @property
    def bits_per_block(self) -> int:
        return 2 * self.data_subcarriers * MODULATIONS[self.frame.modulation]

    @property
    def num_sent(self) -> int:
        return len(self.data_blocks) * self.bits_per_block

    @cached_property
    def num_counted(self) -> int:
        """The bits after the warm-up, with those of a code."""
        blocks = int(np.sum(self.data_blocks > self.frame.warmup_blocks))
        if not blocks:
            raise ValueError("pilots fill all the counted blocks: add blocks")
        return blocks * self.bits_per_block

    @property
    def codewords(self) -> Codewords | None:
        return Codewords.fit(self.num_counted, *self.code) if self.code else None

    @property
    def shape(self) -> tuple[int, int]:
        """The message's number of codewords, or else of Alamouti blocks, and the bits in each."""
        codewords = self.codewords
        if codewords:
            return codewords.number, codewords.k
        return self.num_counted // self.bits_per_block, self.bits_per_block

    @cached_property
    def coderate(self) -> float:
        """The code rate after the rounding to whole bits."""
        return math.prod(self.shape) / self.num_counted

    @property
    def bit_rate(self) -> float:
        grid = self.frame.grid
        return self.num_sent * self.coderate * grid.symbol_rate / grid.num_ofdm_symbols

    @property
    def no_at_0_db(self) -> float:
        """The noise variance at an Eb/N0 of 0 dB behind a perfect mixer, with all overhead."""
        grid, pilots, data = self.frame.grid, self.pilots, len(self.data_blocks)
        energy = data + len(pilots.positions) * pilots.power if pilots else grid.num_blocks
        overhead = energy / data * grid.symbol_length / grid.fft_size
        overhead *= 1 + grid.unpaired / grid.num_active
        overhead *= grid.num_active / self.data_subcarriers
        return overhead / (MODULATIONS[self.frame.modulation] * self.coderate)
