"""Resource grids."""

from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import known_name, positive, whole
from iqi_sionna._support.limits import MAX_FFT_SIZE, MAX_FRAME_ELEMENTS
from iqi_sionna.model.numerology import NUMEROLOGIES, fft_size_for, guards_for


def make_resource_grid(
    num_blocks: int = 201,
    fft_size: int | None = None,
    *,
    subcarrier_spacing: float | None = None,
    cyclic_prefix_length: int | None = None,
    guard_carriers: int = 0,
    subcarriers: int | None = None,
    numerology: str | None = None,
    precision: str | None = None,
) -> ResourceGrid:
    """A Sionna grid for two TX antennas; the paper's by default.

    Args:
        num_blocks: Alamouti blocks of two OFDM symbols, with the reference and any warm-up.
        fft_size: subcarriers, with the guards; 64, or as `subcarriers` need.
        subcarrier_spacing: in Hz; 78,125 by default.
        cyclic_prefix_length: in samples; a quarter of `fft_size` by default.
        guard_carriers: left empty on each side, besides DC and the self-mirrored index 0.
        subcarriers: how many to fill, in place of `guard_carriers`.
        numerology: a standard's defaults for all of these, such as `wifi-20mhz`, `lte-10mhz` or
            `nr-20mhz-30khz`. NR has no DC null.
        precision: `single`, `double`, or `None` for Sionna's setting.

    >>> int(make_resource_grid(11, 128, guard_carriers=12).num_effective_subcarriers)
    102
    >>> int(make_resource_grid(7, numerology="lte-10mhz").num_effective_subcarriers)
    600
    """
    spacing, has_dc_null = 78_125.0, True
    if numerology is not None:
        named = NUMEROLOGIES[known_name("numerology", numerology, NUMEROLOGIES)]
        spacing, has_dc_null = 1e3 * named.subcarrier_spacing_khz, named.has_dc_null
        fft_size = named.fft_size if fft_size is None else fft_size
        subcarriers = named.subcarriers if subcarriers is None else subcarriers
        if cyclic_prefix_length is None:
            cyclic_prefix_length = named.prefix_for(whole("fft_size", fft_size, 3))
    if subcarriers is not None:
        subcarriers = whole("subcarriers", subcarriers, 2, MAX_FFT_SIZE - 2)
        if guard_carriers:
            raise ValueError("give guard_carriers, or else subcarriers or numerology")
    size = whole(
        "fft_size",
        fft_size_for(subcarriers or 0) if fft_size is None else fft_size,
        3,
        MAX_FFT_SIZE,
    )
    half = (size - 1) // 2
    filled = subcarriers or 2 * (half - whole("guard_carriers", guard_carriers, 0, half - 1))
    prefix = size // 4 if cyclic_prefix_length is None else cyclic_prefix_length
    return ResourceGrid(
        2
        * whole("the number of blocks in a frame", num_blocks, 1, MAX_FRAME_ELEMENTS // (2 * size)),
        size,
        positive(
            "subcarrier_spacing", spacing if subcarrier_spacing is None else subcarrier_spacing
        ),
        num_streams_per_tx=2,
        cyclic_prefix_length=whole("cyclic_prefix_length", prefix, 0, size),
        num_guard_carriers=guards_for(filled, size, has_dc_null),
        dc_null=has_dc_null,
        precision=precision,
    )
