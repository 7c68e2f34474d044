"""Wiener filters over frequency and time for the direct and image channels, designed in NumPy."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from scipy.special import j0

from iqi_sionna.backend.tensors import Tensor, constant
from iqi_sionna.layers.coherent.pilots import Pilots
from iqi_sionna.layers.core.layout import BlockLayout

# The image channel's expected amplitude against the direct one's: an IRR of 12 dB.
IMAGE_PRIOR = 0.25
# Pilot blocks that each estimate draws on.
WINDOW = 8
# The bank of time filters: Doppler in cycles between pilots, and noise over signal.
DOPPLERS = np.geomspace(0.003, 0.55, 20)
NOISE_RATIOS = np.geomspace(1e-6, 1, 13)
# The power that counts as none in the Doppler band's high-pass forms. Higher makes their edge
# steeper; lower lets less of the channel itself through.
STOP_BAND = 1e-3
# The correlation of neighbouring pilots at each Doppler.
CORRELATIONS = j0(2 * np.pi * DOPPLERS)


@dataclass(frozen=True)
class FrequencyFilter:
    """The LMMSE split of `P(n) + (-1)^n Q(n)`, for paths anywhere in the prefix.

    With `modes = observed @ analysis / (powers + noise)`, the estimates are `modes @ direct` and
    `modes @ image`.
    """

    analysis: NDArray[Any]
    powers: NDArray[Any]
    direct: NDArray[Any]
    image: NDArray[Any]


def _paths(layout: BlockLayout) -> NDArray[Any]:
    """`[subcarrier, path]`: responses of equal paths all over the prefix, of unit total power."""
    # Beyond half a symbol, a late path could not be told from an early one's image.
    span = max(min(layout.cyclic_prefix_length, layout.fft_size // 2 - 6), 0)
    delays = np.arange(-1, span + 1.25, 0.5)
    cycles = np.outer(layout.offsets, delays) / layout.fft_size
    return np.exp(-2j * np.pi * cycles) / len(delays) ** 0.5


def smoother(layout: BlockLayout, noise_ratio: float) -> tuple[NDArray[Any], NDArray[Any]]:
    """The Wiener filter over frequency for one channel, as two thin factors."""
    left, singular, _ = np.linalg.svd(_paths(layout), full_matrices=False)
    gains = singular**2 / (singular**2 + noise_ratio)
    kept = gains > 0.01
    return left[:, kept].conj() * gains[kept], left[:, kept].T


def frequency_filter(pilots: Pilots) -> FrequencyFilter:
    """The filter for these pilots."""
    layout, paths = pilots.layout, _paths(pilots.layout)
    alternating = (-1.0) ** layout.offsets[:, None]
    both = np.hstack([paths, IMAGE_PRIOR * alternating * paths])
    left, singular, right = np.linalg.svd(both, full_matrices=False)
    kept = singular > 1e-4 * singular[0]
    gains = right[kept].conj().T * singular[kept]
    of_direct, of_image = np.split(gains, 2)
    direct, image = paths @ of_direct, IMAGE_PRIOR * paths @ of_image
    return FrequencyFilter(left[:, kept].conj(), singular[kept] ** 2, direct.T, image.T)


@dataclass(frozen=True)
class TimeFilters:
    """Wiener interpolation from the nearest pilots to the middle of each data block."""

    # `[data block, window]`: which pilots a block draws on.
    sources: NDArray[Any]
    # `[data block]`: blocks that see their pilots at the same distances share a pattern.
    patterns: NDArray[Any]
    # `[doppler * noise ratio, pattern, window, entry]`.
    weights: NDArray[Any]


def doppler_index(decorrelation: Tensor) -> Tensor:
    """The first filter of the bank that is fast enough for this change between pilots."""
    return count_below(1 - CORRELATIONS[:-1], decorrelation)


def count_below(thresholds: Any, x: Tensor) -> Tensor:
    """How many of them lie below `x`."""
    return ops.sum(ops.cast(constant(thresholds, x.dtype) < x, "int32"), axis=-1, keepdims=True)


def _bands(pilots: Pilots) -> NDArray[Any]:
    """The width of the spectrum that each filter is made for, in cycles a block."""
    # A flat spectrum a little wider than the estimated Doppler forgives a poor estimate.
    return 2 * np.minimum(1.25 * DOPPLERS, np.maximum(DOPPLERS, 0.45)) / pilots.spacing


def time_filters(pilots: Pilots) -> TimeFilters:
    """The bank for these pilots."""
    positions, data = pilots.positions, pilots.data_positions
    width = min(WINDOW, len(positions))
    first = np.clip(np.searchsorted(positions, data) - width // 2, 0, len(positions) - width)
    sources = first[:, None] + np.arange(width)
    distances, patterns = np.unique(positions[sources] - data[:, None], axis=0, return_inverse=True)
    band = _bands(pilots).reshape(-1, 1, 1, 1, 1)
    among = np.sinc(band * (distances[:, :, None] - distances[:, None, :]))
    among = among + NOISE_RATIOS[:, None, None, None] * np.eye(width)
    # Each antenna's pilot lies a quarter of a block off the middle of its block.
    towards = np.sinc(band * (distances[:, :, None] + np.array([-0.25, 0.25])))
    weights = np.linalg.solve(among, towards)
    return TimeFilters(sources, patterns.ravel(), weights.reshape(-1, *weights.shape[2:]))


def high_pass_forms(pilots: Pilots) -> tuple[NDArray[Any], NDArray[Any]]:
    """The power outside each Doppler band, as `sum form[i, j] conj(x[i]) x[j]` over the pilots.

    It gives each pilot's neighbours, `[neighbour, pilot]`, and a form like that for each Doppler.
    """
    count = len(pilots.positions)
    width, bands = min(WINDOW, count), _bands(pilots)[:, None, None]
    forms = np.zeros((len(bands), 2 * width - 1, count))
    rows, columns = np.indices((width, width))

    @cache
    def within(*times: int) -> NDArray[Any]:
        among = np.sinc(bands * np.subtract.outer(times, times))
        return np.linalg.inv(among / STOP_BAND + np.eye(width))

    for first in range(count - width + 1):
        times = pilots.positions[first : first + width]
        forms[:, columns - rows + width - 1, first + rows] += within(*times - times[0])
    neighbours = np.arange(1 - width, width)[:, None] + np.arange(count)
    return neighbours.clip(0, count - 1).astype(np.int32), forms
