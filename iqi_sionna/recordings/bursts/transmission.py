"""Writing a burst for a radio to send."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from iqi_sionna._support.checks import finite, known_name, positive, whole
from iqi_sionna._support.files import drafting
from iqi_sionna._support.limits import MAX_BURST_BYTES
from iqi_sionna.estimation.circularity import PIECE, Samples
from iqi_sionna.recordings.bursts.burst import FORMAT_VERSION, NAMESPACE, Burst
from iqi_sionna.recordings.files.formats import RAW_FORMATS
from iqi_sionna.recordings.files.recording import Progress, pieces, zero_and_scale
from iqi_sionna.recordings.files.sigmf_files import META, stem_of, write_pair
from iqi_sionna.recordings.files.writing import encoded

# The largest modulus. The rest of the full scale is for the overshoot of a DAC's interpolation.
PEAK = 0.8
DATATYPES = {"cf32": "cf32_le", "cs16": "ci16_le", "cs8": "ci8"}


def transmit(
    out: str | PathLike[str],
    *,
    modulation: str = "qpsk",
    fft_size: int = 64,
    guard_carriers: int = 6,
    cyclic_prefix: int | None = None,
    subcarrier_spacing_khz: float = 78.125,
    blocks: int = 1000,
    seed: int = 1,
    antennas: int = 2,
    raw_format: str = "cf32",
    full_scale: float | None = None,
    split: bool = False,
    overwrite: bool = False,
    progress: Progress = None,
) -> Path:
    """Write a burst as a SigMF pair with a channel for each antenna, and give the metadata's path.

    Args:
        out: the two files' name, without `.sigmf-data` and `.sigmf-meta`.
        modulation, fft_size, cyclic_prefix, subcarrier_spacing_khz: as in a link's settings.
        guard_carriers: empty on each side, where a radio's filters roll off.
        blocks: of data, with those that a receiver needs to settle.
        seed: decides the bits and the reference block.
        antennas: 2, or 1 to send only what the first would.
        raw_format: `cf32`, `cs16` or `cs8`.
        full_scale: the value at which the radio's samples end, such as 2048 for a bladeRF's `cs16`;
            by default the format's own.
        split: write a pair for each antenna, `<out>-0` and `<out>-1`. The first one's is returned.
        overwrite: replace files with other contents, such as those of an earlier burst.
        progress: called with the name of a pass and its share that is done.

    >>> transmit("tx", blocks=20).with_suffix(".sigmf-data").stat().st_size  # 21 * 160 * 2 * 8
    53760
    """
    antennas, kind = whole("antennas", antennas, 1, 2), known_name("format", raw_format, DATATYPES)
    level = PEAK * _share_of_format(full_scale, kind)
    burst = Burst(
        modulation=modulation,
        fft_size=fft_size,
        guard_carriers=guard_carriers,
        cyclic_prefix=whole("fft_size", fft_size) // 4 if cyclic_prefix is None else cyclic_prefix,
        blocks=blocks,
        seed=seed,
        sample_rate=fft_size * positive("subcarrier_spacing_khz", subcarrier_spacing_khz) * 1e3,
    )
    if 32 * (blocks + 1) * burst.symbol_length > MAX_BURST_BYTES:
        raise ValueError(f"blocks: the file would pass the limit of {MAX_BURST_BYTES / 1e9:g} GB")
    meta = Path(stem_of(out) + META)
    files = {meta.name: slice(antennas)}
    if split:
        stem = stem_of(meta.name)
        files = {f"{stem}-{each}{META}": slice(each, each + 1) for each in range(antennas)}
    peak = max(abs(x[:antennas]).max() for x in _waveform(burst, "Finding the peak", progress))
    fields = {
        "core:description": "Differential Alamouti STBC-OFDM, with a channel for each antenna",
        "core:extensions": [
            {"name": NAMESPACE, "optional": True, "version": f"{FORMAT_VERSION}.0.0"}
        ],
        **burst.metadata(),
    }
    channels = 1 if split else antennas
    with drafting(meta.parent, overwrite) as drafts:
        for name, rows in files.items():
            sent = (x[rows] * (level / peak) for x in _waveform(burst, "Writing", progress))
            values = encoded(sent, kind)
            write_pair(drafts / name, values, DATATYPES[kind], channels, {"global": fields})
    return meta.with_name(next(iter(files)))


def _share_of_format(full_scale: float | None, kind: str) -> float:
    """Return the radio's full scale over the format's. Floats may end where 16-bit values do."""
    own = zero_and_scale(np.dtype(RAW_FORMATS[kind]))[1]
    most = 2**15 if kind == "cf32" else own
    return (
        1 if full_scale is None else finite(f"full_scale of {kind}", full_scale, 1e-3, most) / own
    )


def _waveform(burst: Burst, name: str, progress: Progress) -> Iterator[Samples]:
    """Yield `[antenna, sample]`, piece by piece."""
    a, b = burst.reference(), np.zeros(len(burst.offsets), complex)
    yield _modulated(burst, np.array([[a, b]]))
    size = max(PIECE // (2 * burst.symbol_length), 1)
    for first, count in pieces(1, burst.blocks + 1, size, name, progress):
        sent = burst.symbols(first, count) / 2**0.5
        for block, (c, d) in enumerate(sent):
            sent[block] = a, b = a * c - b * d.conj(), a * d + b * c.conj()
        yield _modulated(burst, sent)


def _modulated(burst: Burst, blocks: Samples) -> Samples:
    a, b = blocks[:, 0], blocks[:, 1]
    grid = np.zeros((2, len(blocks), 2, burst.fft_size), complex)
    grid[..., burst.offsets] = [blocks, np.stack([-b.conj(), a.conj()], axis=1)]
    symbols = np.fft.ifft(grid)
    return np.concatenate([symbols[..., -burst.cyclic_prefix :], symbols], axis=-1).reshape(2, -1)
