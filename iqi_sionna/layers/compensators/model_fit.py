"""Whether a received grid is what the estimators of the imbalance take it for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

# It looks at this many frames and blocks. More tell a weaker signal from none, and take longer.
FRAMES, BLOCKS, LEAST_BLOCKS = 8, 200, 20
# A carrier offset shows from this phase for each block, in radians. Lower finds a smaller offset;
# higher takes less Doppler for one.
MAX_PHASE_ROTATION = 0.06
# Differential PSK shows from this many deviations of chance. Higher warns at a higher SNR; lower
# lets other waveforms pass.
DEVIATIONS = 6


def misfits(pairs: NDArray[Any], points: NDArray[Any]) -> Iterator[str]:
    """Of compensated blocks `[frame, antenna, block, entry, subcarrier]` with PSK `points`."""
    pairs = pairs[:FRAMES, :, -BLOCKS:].astype(complex)
    if pairs.shape[2] < LEAST_BLOCKS:
        return
    a, b, c, d = (
        part[..., entry, :] for part in (pairs[:, :, :-1], pairs[:, :, 1:]) for entry in (0, 1)
    )
    products = np.sum([a.conj() * c + b * d.conj(), a.conj() * d - b * c.conj()], axis=2)
    # The M-th power takes PSK's data off, but leaves noise and other waveforms without a direction.
    size = len(points)
    terms = np.abs(products) * np.cos(size * (np.angle(products) - np.angle(points[0])))
    if not terms.sum() > DEVIATIONS * np.sqrt(np.sum(terms**2)):
        yield "no differential PSK shows in them: another waveform, a carrier offset, or a low SNR"
        return
    nearest = np.round((np.angle(products) - np.angle(points[0])) * size / (2 * np.pi))
    u, v = (points[0] * np.exp(2j * np.pi * nearest / size))[:, :, None]
    expected = a * u - b * v.conj(), a * v + b * u.conj()
    rotations = np.angle(np.sum(c * expected[0].conj() + d * expected[1].conj(), axis=(1, 3)))
    if np.median(np.abs(rotations.mean(axis=1))) > MAX_PHASE_ROTATION:
        yield "their phase turns steadily, as under a carrier offset"
