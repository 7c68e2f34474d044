"""The last digits of a shift, from the phase of the image over the whole recording.

Behind a shift that is wrong by `e` cycles per sample, the image turns at `2 e`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft

from iqi_sionna.estimation import wideband
from iqi_sionna.estimation.circularity import Blocks, Read
from iqi_sionna.estimation.shift import carrier

# The image's phase is read in slots: the most, those of a first glance, and the samples of one.
SLOTS, GLANCE, SLOT_SAMPLES = 256, 37, 2048
# Each stretch over which the phase is followed is this many times the last. More take fewer steps;
# fewer are safer from a slip by a whole turn.
GROWTH = 16
# A line stands out if it has this many times the power of any that is left without it.
STANDS_OUT = 8
# The turns of the image from which a shift counts, and the share of its power that they cost.
# Fewer would leave less of it, but take a mixer's own drift for a shift.
LEAST_TURNS, LEAST_GAIN = 0.02, 1e-3


class Slots(NamedTuple):
    """Slots are short parts of a stretch of `length` samples, moved back by `shift`."""

    shift: float
    length: int
    # From 0 to 1 over the stretch.
    times: Any
    # The weighted `Z(f) Z(-f)` as `[slot, pair]`, and each slot's power with the same weights.
    products: Any
    powers: Any


def followed(
    read: Read, blocks: Blocks, shift: float, start: int, length: int
) -> tuple[float, bool]:
    """Sharpen a shift over an excerpt, and then over ever more of the recording around it.

    The second result tells whether the image's line stands out.
    """
    middle, reach = start + length // 2, 1.0
    while True:
        is_whole = length == blocks.count
        # A glance is enough for a strong image, but for a shift's last digits.
        sharper, height = _sharpened(_slots(read, blocks, shift, start, length, GLANCE), reach)
        if height < STANDS_OUT**2 or (is_whole and sharper):
            sharper, height = _sharpened(_slots(read, blocks, shift, start, length), reach)
        if is_whole:
            return sharper, height > STANDS_OUT
        longer = min(GROWTH * length, blocks.count)
        shift, length, reach = sharper, longer, max(longer / length / 2, 1)
        start = int(np.clip(middle - length // 2, 0, blocks.count - length))


def sharpened(read: Read, blocks: Blocks, shift: float, start: int, length: int) -> float:
    """Make exact, over an excerpt, a shift that is right to a turn there."""
    return _sharpened(_slots(read, blocks, shift, start, length), reach=2)[0]


def _sharpened(slots: Slots, reach: float) -> tuple[float, float]:
    """Return the shift that holds the image's phase still, and its line's height over any other.

    At the slots' own shift, the image may turn `reach` times over their stretch.
    """
    from scipy.optimize import minimize_scalar

    shift, length, times, products, powers = slots
    image = products.sum(axis=1)

    def heights(x: Any, turns: Any) -> Any:
        return abs(np.exp(-2j * np.pi * np.multiply.outer(turns, times)) @ x) ** 2

    # The heights have a lobe for each turn, so a grid picks the highest before the search.
    grid, spacing = np.linspace(-reach, reach, 16 * int(reach) + 17, retstep=True)
    near = grid[heights(image, grid).argmax()]
    bounds = near - spacing, near + spacing
    best = minimize_scalar(lambda x: -heights(image, x), bounds=bounds, options={"xatol": 1e-6}).x
    line = powers * np.exp(2j * np.pi * best * times)
    line *= np.vdot(line / (powers + 1e-300), image) / (powers.sum() + 1e-300)
    rival = heights(image - line, np.arange(-8, 8.1, 0.25)).max() + 1e-300
    if shift:
        # With a weak image this is the best there is, even if it does not stand out.
        is_better = heights(image, best) > 2 * rival
    else:
        # A sweep's image turns too, with a skew. At any one frequency, it does not.
        each = heights(products, np.array([0, best])).sum(axis=1)
        gain = heights(image, best) - heights(image, 0.0)
        is_turning = abs(best) > LEAST_TURNS and each[1] > (1 + LEAST_GAIN) * each[0]
        is_better = is_turning and gain > STANDS_OUT * rival
    if not is_better:
        best = 0.0
    return float(shift + best / (2 * length)), float(heights(image, best) / rival)


def _slots(
    read: Read, blocks: Blocks, shift: float, start: int, length: int, most: int = SLOTS
) -> Slots:
    size = min(wideband.FFT_SIZE, 2 ** int(np.log2(length / 32)))
    hop = size // 2
    step = hop * int(np.clip(-(-length // (most * hop)), 1, SLOT_SAMPLES // hop))
    starts = np.arange(start, start + length - step - hop + 1, step)
    if len(starts) > most:
        # Evenly in energy, so that bursts get the slots.
        energy = blocks.energy(starts + step)
        marks = np.linspace(blocks.energy(start), energy[-1], most + 2)[1:-1]
        starts = starts[np.unique(np.searchsorted(energy, marks))]
    z = np.array([read(int(at), step + hop) for at in starts])
    z = (z / (abs(z).max() or 1)).astype(np.complex64) * carrier(-shift, 0, step + hop)
    frames = sliding_window_view(z, size, axis=1)[:, ::hop] * wideband.hann(size).astype(np.float32)
    # The first pairs hold the DC offset, which has a phase of its own.
    sums = np.array(wideband.pair_sums(fft(frames, overwrite_x=True))[:4], float)[..., 2:]
    total, difference = sums[[0, 3]].sum(axis=1)
    weights = total / (total**2 - difference**2 + 1e-12 * total.max() ** 2 + 1e-300)
    products = (sums[1] + 1j * sums[2]) * np.exp(-4j * np.pi * (shift * starts % 1))[:, None]
    times = (starts - start + (step + hop) / 2) / length
    return Slots(shift, length, times, products * weights, sums[0] @ weights)
