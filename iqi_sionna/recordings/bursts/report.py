"""The picture of a received burst."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.text import printable
from iqi_sionna.recordings.bursts.burst import Burst
from iqi_sionna.recordings.bursts.demodulation import Demodulator
from iqi_sionna.recordings.files.figures import COLOUR, GREY, drawing
from iqi_sionna.recordings.files.recording import Recording

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN_BLOCKS, SHOWN_POINTS, TIME_BINS = 64, 8000, 100


class Score(NamedTuple):
    warmup: int
    # Bit errors of every data block, and of the counted ones on each subcarrier.
    by_block: NDArray[Any]
    by_subcarrier: NDArray[Any]
    # The receiver's soft symbols for the first counted blocks, `[block, entry, subcarrier]`.
    symbols: NDArray[Any]


def draw_report(
    path: Path,
    report: Mapping[str, Any],
    samples: Recording,
    demodulator: Demodulator,
    burst: Burst,
    score: Score,
) -> None:
    """Draw `report.png`."""
    with drawing(path, (12, 7)) as figure:
        axes = figure.subplot_mosaic("ssbbaa;tttfff")
        _spectrum(axes["s"], samples, demodulator, burst)
        before = _products(demodulator.grid(score.warmup, len(score.symbols) + 1, True), burst)
        _constellation(axes["b"], before, "Before: timing and carrier only")
        _constellation(axes["a"], score.symbols, f"After: {report['receiver']}")
        _errors(axes["t"], axes["f"], burst, score)
        name = printable(report["recording"][:60])
        title = (
            f"{name}: BER {report['ber']:.2g} "
            f"({report['bit_errors']:,} of {report['bits']:,} bits), "
            f"carrier offset {report['cfo_hz'] / 1e3:.2f} kHz, "
            f"RX IRR {'/'.join(f'{x:.1f}' for x in np.ravel(report['rx_irr_db']))} dB"
        )
        if report["warnings"]:
            title += "\nSee the warnings in report.json"
        figure.suptitle(title)


def _spectrum(axes: "Axes", samples: Recording, demodulator: Demodulator, burst: Burst) -> None:
    from scipy.signal import welch

    count = min(demodulator.end_sample - demodulator.first_sample, 2**19)
    y = samples.read(demodulator.first_sample, count)
    size = min(4 * burst.fft_size, count)
    frequencies, density = welch(
        y, burst.sample_rate, nperseg=size, detrend=False, return_onesided=False
    )
    density = np.fft.fftshift(density.mean(axis=0))
    level = 10 * np.log10(np.maximum(density / np.median(density), 1e-8))
    axes.plot(np.fft.fftshift(frequencies) / 1e6, level, color=COLOUR, lw=1)
    axes.set(title="Spectrum of the burst", xlabel="Frequency (MHz)", ylabel="dB over the median")
    axes.grid(alpha=0.3)


def _products(grid: NDArray[Any], burst: Burst) -> NDArray[Any]:
    """Return `Z_(k-1)^H Z_k`, summed over the antennas."""
    active = grid[..., burst.fft_size // 2 + burst.offsets]
    a, b, c, d = active[:, :-2:2], active[:, 1:-2:2], active[:, 2::2], active[:, 3::2]
    return np.stack([a.conj() * c + b * d.conj(), a.conj() * d - b * c.conj()], axis=2).sum(axis=0)


def _constellation(axes: "Axes", blocks: NDArray[Any], title: str) -> None:
    # A block of two PSK symbols has the norm sqrt(2), whatever its subcarrier's gain.
    points = (2**0.5 * blocks / (np.linalg.norm(blocks, axis=1, keepdims=True) + 1e-30)).ravel()
    points = np.random.default_rng(0).permutation(points)[:SHOWN_POINTS]
    axes.plot(points.real, points.imag, ".", color=COLOUR, markersize=2, alpha=0.3)
    axes.set(title=title, xlabel="I", ylabel="Q", xlim=(-1.5, 1.5), ylim=(-1.5, 1.5), aspect=1)


def _errors(in_time: "Axes", in_frequency: "Axes", burst: Burst, score: Score) -> None:
    blocks, bits = len(score.by_block), 2 * burst.num_bits_per_symbol
    edges = np.unique(np.r_[np.linspace(0, blocks, TIME_BINS + 1).astype(int), score.warmup])
    rates = np.add.reduceat(score.by_block, edges[:-1], dtype=float) / np.diff(edges)
    rates /= bits * len(burst.offsets)
    colours = np.where(edges[:-1] < score.warmup, GREY, COLOUR)
    in_time.bar(edges[:-1], rates, np.diff(edges), align="edge", color=colours.tolist())
    if score.warmup:
        in_time.axvspan(0, score.warmup, color=GREY, alpha=0.15, label="warm-up, not counted")
        in_time.legend(loc="upper right")
    in_time.set(title="Errors over time", xlabel="Block", xlim=(0, blocks))
    by_subcarrier = score.by_subcarrier / (bits * (blocks - score.warmup))
    in_frequency.bar(burst.offsets, by_subcarrier, 1, color=COLOUR)
    in_frequency.set(title="Counted errors over subcarriers", xlabel="Subcarrier")
    for axes, values in ((in_time, rates), (in_frequency, by_subcarrier)):
        axes.set(ylabel="BER", ylim=(0, 1.25 * values.max() or 1))
        if not values.any():
            axes.text(0.5, 0.5, "no errors", transform=axes.transAxes, ha="center")
