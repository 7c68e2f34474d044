"""The centres about which an excerpt may be mirrored, from the spectral lines of its square.

This is (9) in the manual's "A mixer over the band". Frequencies are in cycles per sample.
"""

from typing import Any

import numpy as np
from scipy.fft import fft, ifft, irfft, rfft

from iqi_sionna.estimation.circularity import Samples
from iqi_sionna.estimation.repetition import LONG_LOOP
from iqi_sionna.estimation.wideband import FFT_SIZE, hann

# The chance that noise gives a line. Higher finds weaker images; lower tries fewer in vain.
FALSE_ALARM = 3e-3
# The lines that are tried. A signal that is not circular has a few of its own.
MOST_LINES = 4
# The lines from this rank to that one show how high a looped frame's come by chance.
CROWD_START, CROWD = 8, 64
# The strongest bins are cut by up to this factor in power, so that a tone does not drown the rest.
# Deeper would lift the window's side lobes, which two tones have in common.
CUT_BINS, CUT_DEPTH = 64, 1e-3
# A bin holds a tone from this many times the median around it.
TONE = 30
# A shift below this is never taken for the one half a band away.
SMALL_SHIFT = 1e-3
# The bins on each side of a line that are still its own.
LOBE = 8
# The tones that are paired: four signals, their images and a DC offset.
MOST_TONES = 9


def mirror_centres(z: Samples) -> list[float]:
    """Return the centres, the likeliest first."""
    z = z - z.mean()
    spectrum = fft((z / (abs(z).max() or 1)).astype(np.complex64) * hann(len(z)).astype(np.float32))
    power = abs(spectrum) ** 2 + 1e-20
    doubled = _lines_of_square(spectrum, power) + _mirrored_tones(power)
    return [_halved(each, power) for each in doubled]


def _halved(doubled: float, power: Any) -> float:
    """Choose between two centres half a band apart, by the DC offset, the signal, or their size."""
    near, far = _wrapped(doubled) / 2, _wrapped(_wrapped(doubled) / 2 + 0.5)
    # A converter may have a spur at half its rate.
    if abs(near) < SMALL_SHIFT or _is_tone(power, near):
        return near
    if _is_tone(power, far):
        return far
    around = round(far * len(power)) + np.arange(-len(power) // 32, len(power) // 32)
    return far if np.take(power, around, mode="wrap").sum() > power.sum() / 2 else near


def _lines_of_square(spectrum: Any, power: Any) -> list[float]:
    """Return twice each centre about which many bins are alike. Two tones are only one pair."""
    length, parts = len(power), min(FFT_SIZE, len(power) // 32)
    top = max(np.partition(power, -CUT_BINS)[-CUT_BINS], CUT_DEPTH * power.max())
    cut = np.minimum(power / top, 1)
    a = spectrum / np.sqrt(np.maximum(power, top))
    edges = np.arange(parts + 1) * length // parts
    widths = np.diff(edges)
    density = np.add.reduceat(cut, edges[:-1]) / widths + 1e-8
    whitening = (1 / density).astype(np.float32).repeat(widths)
    heights = abs(fft(ifft(a) * ifft(a * whitening), overwrite_x=True)) ** 2
    # Four bins at a time are fine enough, since the window makes a line as wide.
    p, q = (rfft(x.reshape(-1, 4) @ np.ones(4)) for x in (cut, cut * whitening**2))
    chance = irfft(p * q, length // 4)
    heights = heights / np.roll(np.maximum(chance, 1e-12 * chance.max()).repeat(4), 1)
    # The window and bursts make neighbouring bins alike, which raises all heights.
    least = np.median(heights[:: 1 + length // 4096]) / np.log(2) * np.log(length / FALSE_ALARM)
    # The estimate that checks each line allows for short loops itself.
    if length <= LONG_LOOP:
        return [at / length for at in _peaks(heights, least, MOST_LINES)]
    return [at / length for at in _above_the_crowd(heights, least)]


def _above_the_crowd(heights: Any, least: float) -> list[int]:
    """Return the places of the lines above `least` that are not merely the highest of many.

    A looped frame gives its square a line for each of its samples, whose heights are random but
    grow with the number of loops. They are exponential, so the `k`th highest is `scale * log(k)`
    below the highest, however many there are. The crowd below the first few gives that scale.
    """
    places = _peaks(heights, least, CROWD)
    crowd = heights[places[CROWD_START - 1 :]]
    if len(crowd) > CROWD_START:
        scale = (crowd[0] - crowd[-1]) / np.log(len(places) / CROWD_START)
        least = crowd[0] + scale * np.log(CROWD_START / FALSE_ALARM)
    return [at for at in places[:MOST_LINES] if heights[at] > least]


def _mirrored_tones(power: Any) -> list[float]:
    """Return twice the centre of tones whose images are the next strongest, if two pairs agree.

    A single tone needs a DC offset midway between it and its image.
    """
    length = len(power)
    bins = _peaks(power, TONE * np.median(power[:: 1 + length // 4096]), MOST_TONES)
    bins = [at for at in bins if _is_tone(power, at / length)]
    strong = [at for at in bins if power[at] > power[bins[0]] / 10]

    def are_mirrored(first: int, second: int, total: int) -> bool:
        return abs(_wrapped((first + second - total) / length)) * length < 2.5

    # The DC offset may be among the strong ones, or the weak.
    for signals in (strong, *([x for x in strong if x != dc] for dc in strong)):
        others = [at for at in bins if at not in signals][: len(signals) + 1]
        for total in (signals[0] + at for at in others if signals):
            images = [x for x in others if any(are_mirrored(x, y, total) for y in signals)]
            at_centre = [x for x in others if are_mirrored(x, x, total)]
            is_weak = all(power[at] < power[signals[0]] / 10 for at in images)
            if is_weak and len(images) == len(signals) and len(signals) + len(at_centre) > 1:
                return [total / length]
    return []


def _peaks(values: Any, least: float, most: int) -> list[int]:
    """Return the places of the highest values above `least`, each outside the others' lobes."""
    # `find_peaks` does not wrap around, and so misses a line at 0. It is also slow to import.
    places, found = np.flatnonzero(values > least), list[int]()
    while len(places) and len(found) < most:
        found.append(int(places[values[places].argmax()]))
        places = places[(places - found[-1] + LOBE) % len(values) > 2 * LOBE]
    return found


def _is_tone(power: Any, frequency: float) -> bool:
    """Tell whether the power at `frequency` stands out from that on each side."""
    around = np.take(power, round(frequency * len(power)) + np.arange(-32, 33), mode="wrap")
    return bool(around[31:34].max() > TONE * max(np.median(around[:32]), np.median(around[33:])))


def _wrapped(frequency: float) -> float:
    return (frequency + 0.5) % 1 - 0.5
