"""Resource grids."""

from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import whole
from iqi_sionna._support.limits import MAX_FRAME_ELEMENTS
from iqi_sionna.spec.grid import carriers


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
    symbol = carriers(
        fft_size, subcarrier_spacing, cyclic_prefix_length, guard_carriers, subcarriers, numerology
    )
    most = MAX_FRAME_ELEMENTS // (2 * symbol.fft_size)
    blocks = whole("the number of blocks in a frame", num_blocks, 1, most)
    return ResourceGrid(2 * blocks, **symbol._asdict(), num_streams_per_tx=2, precision=precision)
