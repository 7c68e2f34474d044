"""Wiener filters over frequency and time for the direct and image channels, designed in NumPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from iqi_sionna.layers.coherent.pilots import Pilots
from iqi_sionna.layers.core.layout import BlockLayout

# The image channel's expected amplitude against the direct one's: an IRR of 12 dB.
IMAGE_PRIOR = 0.25
# Pilot blocks that each estimate draws on.
WINDOW = 8
# The bank of time filters: Doppler in cycles between pilots, and noise over signal.
DOPPLERS = np.geomspace(0.003, 0.55, 20)
NOISE_RATIOS = np.geomspace(1e-6, 1, 13)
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


def time_filters(pilots: Pilots) -> TimeFilters:
    """The bank for these pilots."""
    positions, data = pilots.positions, pilots.data_positions
    width = min(WINDOW, len(positions))
    first = np.clip(np.searchsorted(positions, data) - width // 2, 0, len(positions) - width)
    sources = first[:, None] + np.arange(width)
    distances, patterns = np.unique(positions[sources] - data[:, None], axis=0, return_inverse=True)
    # A flat spectrum a little wider than the estimated Doppler forgives a poor estimate.
    band = (2 * np.minimum(1.25 * DOPPLERS, np.maximum(DOPPLERS, 0.45)) / pilots.spacing).reshape(
        -1, 1, 1, 1, 1
    )
    among = np.sinc(band * (distances[:, :, None] - distances[:, None, :]))
    among = among + NOISE_RATIOS[:, None, None, None] * np.eye(width)
    # Each antenna's pilot lies a quarter of a block off the middle of its block.
    towards = np.sinc(band * (distances[:, :, None] + np.array([-0.25, 0.25])))
    weights = np.linalg.solve(among, towards)
    return TimeFilters(sources, patterns.ravel(), weights.reshape(-1, *weights.shape[2:]))
