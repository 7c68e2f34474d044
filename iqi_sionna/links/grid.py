"""Symmetric resource grids."""

from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._checks import positive, whole
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.limits import MAX_FFT_SIZE, MAX_FRAME_ELEMENTS


def make_resource_grid(
    num_blocks: int = 201,
    fft_size: int = 64,
    *,
    subcarrier_spacing: float = 78_125.0,
    cyclic_prefix_length: int | None = None,
    guard_carriers: int = 0,
    precision: str | None = None,
) -> ResourceGrid:
    """A Sionna grid with symmetric subcarriers; the paper's by default.

    Args:
        num_blocks: Alamouti blocks of two OFDM symbols, with the reference and any warm-up.
        fft_size: subcarriers, with the guards.
        subcarrier_spacing: in Hz.
        cyclic_prefix_length: in samples; a quarter of `fft_size` by default.
        guard_carriers: left empty on each side, besides DC and the self-mirrored index 0.
        precision: `single`, `double`, or `None` for Sionna's setting.

    >>> int(make_resource_grid(11, 128, guard_carriers=12).num_effective_subcarriers)
    102
    """
    half = (whole("fft_size", fft_size, 3, MAX_FFT_SIZE) - 1) // 2
    most = MAX_FRAME_ELEMENTS // (2 * fft_size)
    prefix = fft_size // 4 if cyclic_prefix_length is None else cyclic_prefix_length
    layout = BlockLayout(
        2 * whole("the number of blocks in a frame", num_blocks, 1, most),
        fft_size,
        half - whole("guard_carriers", guard_carriers, 0, half - 1),
        whole("cyclic_prefix_length", prefix, 0, fft_size),
        positive("subcarrier_spacing", subcarrier_spacing),
    )
    return layout.resource_grid(precision=precision)
