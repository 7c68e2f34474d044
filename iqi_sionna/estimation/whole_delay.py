"""A delay of one whole sample between I and Q, as some sound cards have.

The mixer's model cannot hold it, since it makes the image the stronger beyond a quarter of the
sample rate. So it is undone first. A `delay` counts the samples by which Q lags I.
"""

import numpy as np
from scipy.fft import fft

from iqi_sionna.estimation.circularity import Blocks, Read, Samples, from_sample
from iqi_sionna.estimation.mixer_estimate import MixerEstimate
from iqi_sionna.estimation.shift import unless_refused
from iqi_sionna.estimation.wideband import FFT_SIZE, hann, pair_sums

DELAYS = (0, -1, 1)
# Samples of the excerpt that is looked at.
EXCERPT = 2**14
# The sine of the largest phase error that is put down to the mixer, which is 30 degrees.
MIXERS_PHASE = 0.5
# The squared radians that another delay must save. Below that, the model's skew does as well.
LEAST_GAIN = 0.003


def undelayed(read: Read, delay: int) -> Read:
    """Return the same samples with Q moved back into step with I."""
    if not delay:
        return read
    return lambda start, length: read(start, length).real + 1j * read(start + delay, length).imag


def find_delay(read: Read, blocks: Blocks, known: int = 0) -> int:
    """Return the delay that the recording clearly shows, or else the `known` one."""
    start, length = blocks.loudest(EXCERPT)
    # A narrow signal cannot tell a delay from a phase error, so a known delay gets no such excuse.
    errors = _phase_errors(read(start, length), 0 if known else MIXERS_PHASE)
    best = min(errors, key=errors.__getitem__)
    if errors[known] < 2 * errors[best] + LEAST_GAIN:
        return known
    if not best:
        return 0
    rest = unless_refused(MixerEstimate, from_sample(undelayed(read, best), start), length)
    skew = rest.skew() if rest and not rest.doubts() else None
    return best if skew and abs(skew[0]) < 0.5 else known


def _phase_errors(z: Samples, excused: float) -> dict[int, float]:
    """Return the mean square of the phase error that each delay leaves, beyond a constant one."""
    frames = (z - z.mean(dtype=complex))[: len(z) // FFT_SIZE * FFT_SIZE].reshape(-1, FFT_SIZE)
    total, _, imag, difference, _ = pair_sums(fft(frames * hann(FFT_SIZE)))
    total += 1e-300
    errors = {}
    for delay in DELAYS:
        angles = 2 * np.pi * delay * np.arange(len(total)) / FFT_SIZE
        sines = (imag * np.cos(angles) + difference * np.sin(angles)) / total
        constant = np.clip(np.average(sines, weights=total), -excused, excused)
        errors[delay] = float(np.average((sines - constant) ** 2, weights=total))
    return errors
