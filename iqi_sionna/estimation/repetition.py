"""How much of a signal is the same again, as in a looped frame or a slowly turning carrier.

Such a signal has spectral lines. Where they mirror each other, their products never average out,
and one of them lies at the centre. This is (5) in the manual's "A mixer over the band".
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.fft import fft, ifft, next_fast_len
from scipy.ndimage import uniform_filter1d

from iqi_sionna.estimation.circularity import Blocks, Samples

# Samples of the excerpt. More see a longer loop; fewer are quicker.
EXCERPT = 2**17
# The excerpt does not hold a longer frame twice.
LONG_LOOP = EXCERPT // 2
# Standard errors from which the blocks' means count as the same again.
SAME_AGAIN = 6
# The share of the excerpt that is tapered at each end. More keeps strong tones apart, but sees
# fewer loops.
TAPER = 0.1
# The factor on a variance from which a signal counts as repeating. Lower notices a
# second loop; higher widens an interval by chance less often.
REPEATS = 1.3
# A further factor for such a signal, whose variance rests on few lines, and whose frame may have a
# preamble that is not circular. Higher covers more of those; lower removes weaker images.
MARGIN = 2
# The lines within about this many cycles per sample of the centre stand for the one at it.
NEAR_CENTRE = 0.03


class Repetition(NamedTuple):
    # By how much the variance of an image is larger than the short spectra suggest.
    factor: float
    # The power that the signal's own line at the centre can be expected to have.
    centre_power: float


def long_loops(blocks: Blocks) -> float:
    """Return how often a frame repeats that is too long for the excerpt, or 1 if none does."""
    if blocks.count <= LONG_LOOP:
        return 1.0
    # Taking the direction of each step evens out bursts and jumps, and whitening evens out tones.
    steps = np.sign(np.diff(blocks.smooth_means))
    count = len(steps)
    power = abs(fft(steps, next_fast_len(2 * count))) ** 2
    correlation = abs(ifft(power / (uniform_filter1d(power, count // 16, mode="wrap") + 1e-9)))
    # Whitening leaves its own trace in the first lags, and the last ones rest on few blocks.
    lags = np.arange(count // 64, count * 7 // 8)
    periods = lags[correlation[lags] > SAME_AGAIN * np.sqrt(count - lags) / count]
    return count / periods[0] if len(periods) and 2 * periods[0] * blocks.size > LONG_LOOP else 1.0


def repetition(y: Samples, gamma_r: Any, weights: Any, count: int) -> Repetition:
    """Judge `count` samples by their excerpt `y`, which has no DC offset.

    `gamma_r(frequencies)` corrects it, and `weights` are those of the short spectra's pairs.
    """
    length, pairs = len(y), len(weights)
    # Only the ends are tapered, so that two or three loops still show.
    ends = np.minimum(np.arange(length), length - np.arange(length)) / (TAPER * length)
    window = np.sin(np.pi / 2 * np.minimum(ends, 1, dtype=np.float32)) ** 2
    spectrum = fft(y * window).astype(complex) / window.sum()
    up, down = spectrum[: length // 2], spectrum[-np.arange(length // 2)]
    f, coarse = np.arange(length // 2) / length, np.linspace(0, 0.5, 129)
    p, q = (
        abs(x + np.interp(f, coarse, gamma_r(sign * coarse)) * mirror.conj()) ** 2
        for x, mirror, sign in ((up, down, 1), (down, up, -1))
    )
    pair = np.rint(2 * pairs * f).astype(int)

    def by_pair(x: Any) -> Any:
        """Return the sums that a short spectrum's window takes in."""
        return (
            np.convolve(np.bincount(pair, x, pairs + 1), [0.25, 1, 0.25], "same")[:pairs] + 1e-150
        )

    def excess(x: Any, y: Any) -> float:
        """Return the mean of `x y` over what independent values give, in the median pair.

        A sharp edge of the spectrum raises that of a few pairs too.
        """
        ratios = by_pair(x * y) * widths / (by_pair(x) * by_pair(y))
        return float(np.quantile(ratios, 0.5, method="inverted_cdf", weights=weights + 1e-300))

    # The weaker of each two mirrored bins must have lines too, so that a lone tone does not count.
    weaker, widths = np.minimum(p, q), by_pair(np.ones(len(f)))
    factor, is_lined = excess(p, q), excess(weaker, weaker) > 2 * REPEATS
    # The longer a loop runs, the less each sample adds.
    longer = 1 + (factor - 1) * count / ((1 - TAPER) * length)
    near = weaker * (f > 2 / length) / (f + 1 / length) / (1 + (f / NEAR_CENTRE) ** 2)
    smooth = (by_pair(weaker) / widths)[np.minimum(pair, pairs - 1)]
    lines, chance = np.sum(near * weaker), 2 * np.sum(near * smooth)
    return Repetition(
        longer if is_lined and factor > REPEATS else 1.0,
        MARGIN * np.sum(near * np.sqrt(p * q)) / near.sum() if lines > REPEATS * chance else 0.0,
    )
