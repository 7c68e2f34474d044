"""The OFDM grids of standards, by name."""

from typing import NamedTuple


class Numerology(NamedTuple):
    fft_size: int
    subcarrier_spacing_khz: float
    # In samples. LTE and NR lengthen one prefix in each half millisecond, which is left out here.
    cyclic_prefix: int
    # Those that the standard fills.
    subcarriers: int
    has_dc_null: bool = True


def _cellular(fft_size: int, khz: int, resource_blocks: int, has_dc_null: bool) -> Numerology:
    return Numerology(fft_size, khz, fft_size * 144 // 2048, 12 * resource_blocks, has_dc_null)


# By bandwidth in MHz: the usual FFT size, and the resource blocks of 3GPP TS 36.101 Table 5.6-1.
_LTE = {1.4: (128, 6), 3: (256, 15), 5: (512, 25), 10: (1024, 50), 15: (1536, 75), 20: (2048, 100)}
# By bandwidth and spacing: the same, from 3GPP TS 38.101-1 Table 5.3.2-1.
_NR = {
    (5, 15): (512, 25),
    (10, 15): (1024, 52),
    (20, 15): (2048, 106),
    (10, 30): (512, 24),
    (20, 30): (1024, 51),
    (40, 30): (2048, 106),
    (100, 30): (4096, 273),
}
NUMEROLOGIES = {
    # IEEE 802.11a/g, with its four pilot tones as data.
    "wifi-20mhz": Numerology(64, 312.5, 16, 52),
    **{f"lte-{mhz}mhz": _cellular(size, 15, count, True) for mhz, (size, count) in _LTE.items()},
    **{
        f"nr-{mhz}mhz-{khz}khz": _cellular(size, khz, count, False)
        for (mhz, khz), (size, count) in _NR.items()
    },
}
