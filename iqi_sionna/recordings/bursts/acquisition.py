"""Finds a burst: its prefixes show where OFDM is, and its reference block where it starts."""

from typing import NamedTuple

import numpy as np

from iqi_sionna.estimation.circularity import Samples, solve_gamma_r
from iqi_sionna.recordings.bursts.burst import Burst
from iqi_sionna.recordings.bursts.prefix import SEGMENT, prefixes
from iqi_sionna.recordings.files.recording import Progress, Recording, pieces

# The chance that data pass for the reference block in a whole search. Higher finds weaker bursts.
FALSE_ALARM = 1e-3
# A match of this many deviations ends the search. Higher searches on for a better one more often.
SURE = 5.0
# No bin may pass this many times the amplitude of the strongest tenth. OFDM hardly ever does.
TONE = 3


class Start(NamedTuple):
    # With the reference block, in deviations of chance, which passes m with `exp(-m^2)`.
    match: float
    # Where the reference block's first FFT window starts.
    sample: int
    # The carrier offset, in subcarriers.
    offset: float
    is_swapped: bool


def find_start(recording: Recording, burst: Burst, progress: Progress) -> Start:
    """The first clear start of `burst` in the recording, or else the best one."""
    length, trials = SEGMENT * burst.symbol_length, 1
    best, run, longest = Start(0.0, 0, 0.0, False), 0, 0
    reference = burst.reference()
    for first, _ in pieces(0, recording.count, length, "Searching", progress):
        y = recording.read(first, length + burst.fft_size)
        run = run + 1 if prefixes(y - y.mean(axis=1, keepdims=True), burst).is_ofdm else 0
        longest = max(longest, run)
        if run:
            origin = max(first - length, 0)
            y = _cleaned(recording.read(origin, 3 * length + burst.fft_size))
            found = max(_best_match(y, burst, reference, swap) for swap in (False, True))
            best = max(best, found._replace(sample=origin + found.sample))
            trials += SEGMENT * burst.fft_size
            if best.match > SURE:
                return best
    if best.match**2 > np.log(trials / FALSE_ALARM):
        return best
    if longest > 1:
        raise ValueError(
            "it holds OFDM of this size, but not the burst's reference block. It may begin after "
            "the burst did, or hold a burst of another seed, or be over a quarter of the band off"
        )
    # The recording's own rate has been checked already.
    rate = "" if recording.sample_rate else f"its sample rate is {burst.sample_rate:g}, "
    raise ValueError(f"no burst was found. Check that {rate}its format is right, and it holds one")


def _cleaned(y: Samples) -> Samples:
    spectra = np.fft.fft(y - y.mean(axis=1, keepdims=True))
    # In a shifted band the DC offset is a tone, which must not drown the burst.
    most = TONE * np.quantile(abs(spectra), 0.9, axis=1, keepdims=True) + 1e-300
    y = np.fft.ifft(spectra / np.maximum(abs(spectra) / most, 1))
    moments = (np.mean(x, axis=1, keepdims=True) for x in (y * y, np.abs(y) ** 2))
    return y + solve_gamma_r(*moments) * y.conj()


def _best_match(y: Samples, burst: Burst, reference: Samples, is_swapped: bool) -> Start:
    size, length = burst.fft_size, burst.symbol_length
    y = y.conj() if is_swapped else y
    found = prefixes(y, burst)
    starts = np.arange(round(found.place), y.shape[1] - size + 1, length)
    ramp = np.exp(-2j * np.pi * found.fraction * np.arange(size) / size)
    spectra = np.fft.fft(y[:, starts[:, None] + np.arange(size)] * ramp)
    sent = np.zeros(size, complex)
    sent[burst.offsets] = reference

    def steps(x: Samples) -> Samples:
        # Neighbours share their channel, so the step between them shows what was sent.
        return np.roll(x, -1, axis=-1) * x.conj()

    summed = steps(spectra).sum(axis=0)
    heard = np.fft.fft(summed)
    first, second = (
        np.fft.ifft(heard * np.fft.fft(x).conj()) for x in (steps(sent), steps(sent).conj())
    )
    power = np.sum(np.abs(summed) ** 2, axis=1) + 1e-300
    shifts = np.arange(-(size // 4), size // 4 + 1)
    matches = np.abs(first[:-1] + second[1:])[:, shifts] / np.sqrt(power[:-1] + power[1:])[:, None]
    symbol, shift = np.unravel_index(np.argmax(matches), matches.shape)
    offset = found.fraction + int(shifts[shift])
    return Start(float(matches[symbol, shift]), int(starts[symbol]), offset, is_swapped)
