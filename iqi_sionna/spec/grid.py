"""The arithmetic of an OFDM grid: which subcarriers it fills, and which of them have a mirror."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import known_name, positive, whole
from iqi_sionna._support.limits import MAX_FFT_SIZE
from iqi_sionna.spec.numerology import NUMEROLOGIES


class Carriers(NamedTuple):
    """One OFDM symbol. The fields are arguments of Sionna's `ResourceGrid`."""

    fft_size: int
    subcarrier_spacing: float
    cyclic_prefix_length: int
    num_guard_carriers: tuple[int, int]
    dc_null: bool

    @property
    def num_filled(self) -> int:
        return self.fft_size - sum(self.num_guard_carriers) - self.dc_null


def carriers(
    fft_size: int | None = None,
    spacing: float | None = None,
    prefix: int | None = None,
    guard_carriers: int = 0,
    subcarriers: int | None = None,
    numerology: str | None = None,
) -> Carriers:
    """Return the symbol for these arguments of `make_resource_grid`. `None` means its default."""
    dc_null = True
    if numerology is not None:
        named = NUMEROLOGIES[known_name("numerology", numerology, NUMEROLOGIES)]
        spacing = 1e3 * named.subcarrier_spacing_khz if spacing is None else spacing
        fft_size = named.fft_size if fft_size is None else whole("fft_size", fft_size, 3)
        subcarriers = named.subcarriers if subcarriers is None else subcarriers
        # The prefix keeps its duration with an FFT of another size.
        scaled = round(named.cyclic_prefix * fft_size / named.fft_size)
        prefix, dc_null = scaled if prefix is None else prefix, named.has_dc_null
    if subcarriers is not None:
        subcarriers = whole("subcarriers", subcarriers, 2, MAX_FFT_SIZE - 2)
        if guard_carriers:
            raise ValueError("give guard_carriers, or else subcarriers or numerology")
    roomy = max(64, 1 << ((subcarriers or 0) + 1).bit_length())
    size = whole("fft_size", roomy if fft_size is None else fft_size, 3, MAX_FFT_SIZE)
    half = (size - 1) // 2
    filled = subcarriers or 2 * (half - whole("guard_carriers", guard_carriers, 0, half - 1))
    span = filled + dc_null
    if span > size:
        raise ValueError(f"subcarriers: an FFT of {size} has room for at most {size - dc_null}")
    if span < 3:
        raise ValueError("subcarriers: must be at least 3 without a DC null")
    below = size // 2 - span // 2
    return Carriers(
        size,
        positive("subcarrier_spacing", 78_125.0 if spacing is None else spacing),
        whole("cyclic_prefix_length", size // 4 if prefix is None else prefix, 0, size),
        (below, size - span - below),
        dc_null,
    )


@dataclass(frozen=True)
class Grid:
    """A grid whose active subcarriers are `-half..-1` and `1..half`, two symbols to a block."""

    num_ofdm_symbols: int
    fft_size: int
    half: int
    cyclic_prefix_length: int
    subcarrier_spacing: float
    # Subcarriers that the grid offers, but that have no mirror.
    unpaired: int = 0

    @classmethod
    def within(cls, symbol: Carriers, num_blocks: int) -> Self:
        """Return the grid of those subcarriers of `symbol` that have a mirror."""
        size, spacing, prefix, (below, above), _ = symbol
        half = min(size // 2 - below, (size - 1) // 2 - above)
        if half < 1:
            raise ValueError("the grid's guard carriers leave no active subcarriers with a mirror")
        return cls(2 * num_blocks, size, half, prefix, spacing, symbol.num_filled - 2 * half)

    @property
    def num_blocks(self) -> int:
        return self.num_ofdm_symbols // 2

    @property
    def num_active(self) -> int:
        return 2 * self.half

    @property
    def bandwidth(self) -> float:
        return self.fft_size * self.subcarrier_spacing

    @property
    def symbol_length(self) -> int:
        """Samples in an OFDM symbol with its prefix."""
        return self.fft_size + self.cyclic_prefix_length

    @property
    def window_middle(self) -> float:
        """Samples from the start of a symbol's prefix to the middle of its FFT window."""
        return self.cyclic_prefix_length + (self.fft_size - 1) / 2

    @property
    def symbol_rate(self) -> float:
        return self.bandwidth / self.symbol_length

    @property
    def offsets(self) -> NDArray[np.int64]:
        """The signed distance of each active subcarrier from DC."""
        return np.r_[-self.half : 0, 1 : self.half + 1]

    @property
    def frequencies(self) -> NDArray[np.floating]:
        """The distance of each active subcarrier from DC, in Hz."""
        return self.offsets * self.subcarrier_spacing

    def warnings(self) -> list[str]:
        """Return what a user should know of the grid."""
        if not self.unpaired:
            return []
        return [
            f"{self.unpaired} of the grid's {self.unpaired + self.num_active} subcarriers stay "
            "empty, for want of a mirror. The bit rate is that of the rest, and Eb/N0 is charged "
            "for all"
        ]
