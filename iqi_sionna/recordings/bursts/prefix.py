"""What the cyclic prefixes in a stretch of samples tell, by the method of `Synchroniser`."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from iqi_sionna.estimation.circularity import Samples
from iqi_sionna.recordings.bursts.burst import Burst

# Symbols in a segment. More find a weaker burst; fewer follow a faster clock.
SEGMENT = 32
# A segment holds OFDM beyond this many deviations of noise. Higher searches fewer in vain; lower
# finds a weaker burst.
DEVIATIONS = 3.5


class Prefixes(NamedTuple):
    is_ofdm: bool
    # Where an FFT window is best placed, from the stretch's start, within one symbol.
    place: float
    # The prefixes' centre, which is steadier, but takes no heed of the late paths.
    centre: float
    # The carrier offset within half a subcarrier.
    fraction: float
    # The cyclic-prefix correlation, which is the signal's share of the power.
    correlation: float


def prefixes(y: Samples, burst: Burst) -> Prefixes:
    """Of `[channel, sample]` without DC, which holds whole symbols and one FFT size more."""
    size, length = burst.fft_size, burst.symbol_length
    early, late = (x.reshape(-1, length) for x in (y[:, :-size], y[:, size:]))
    product = np.einsum("sm,sm->m", late, early.conj())
    power = np.sum(early.real**2 + early.imag**2 + late.real**2 + late.imag**2, axis=0) / 2
    if not power.min() > 0:
        return Prefixes(False, 0.0, 0.0, 0.0, 0.0)
    correlation = product / power
    # A tone is like itself a symbol later too, but at every place.
    over_prefix = uniform_filter1d(correlation, burst.cyclic_prefix, mode="wrap")
    contrast = np.abs(over_prefix - correlation.mean()).max()
    modulus = np.minimum(np.abs(correlation), 1 - 1e-5)
    weight = (modulus / (1 - modulus)) ** 4 + 1e-300
    angle = np.angle(weight @ correlation)

    def middle(weights: Samples) -> float:
        turn = np.angle(weights @ np.exp(2j * np.pi * (np.arange(length) + 0.5) / length))
        return float(turn / (2 * np.pi) % 1 * length)

    return Prefixes(
        is_ofdm=bool(contrast > DEVIATIONS / (len(early) * burst.cyclic_prefix) ** 0.5),
        place=middle(weight),
        centre=middle((correlation * np.exp(-1j * angle)).real),
        fraction=float(angle / (2 * np.pi)),
        correlation=float(np.average(modulus, weights=weight)),
    )
