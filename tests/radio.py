"""A radio link in plain NumPy and SciPy, for recordings whose truth is known."""

import numpy as np
from scipy.signal import resample
from support import complex_normal

from iqi_sionna import Imbalance

TX, RX = Imbalance.from_irr(15, 40), Imbalance.from_irr(16, -100)


def mixed(x, imbalance):
    return imbalance.alpha * x + imbalance.beta * x.conj()


def read_sent(stem):
    return np.fromfile(f"{stem}.sigmf-data", "<c8").reshape(-1, 2).T.astype(complex)


def over_the_air(sent, cycles=0.0, ppm=0.0, lead=5000, snr_db=25, seed=1, antennas=1):
    """`cycles` is the carrier offset for each sample, and `ppm` how much faster the RX samples."""
    rng, rows = np.random.default_rng(seed), []
    sent = mixed(sent, TX) / np.sqrt(2 * np.mean(np.abs(sent) ** 2))
    for _ in range(antennas):
        y = sum(np.convolve(x, complex_normal(rng, 6) / 6**0.5) for x in sent)
        y = np.pad(y, (lead, 3000))
        if ppm:
            y = np.pad(y, (0, -len(y) % 100_000))
            y = resample(y, round(len(y) * (1 + ppm * 1e-6)))
        y = y * np.exp(2j * np.pi * cycles * np.arange(len(y)))
        rows.append(mixed(y + complex_normal(rng, len(y)) * 10 ** (-snr_db / 20), RX) + 0.15j)
    return np.squeeze(rows)
