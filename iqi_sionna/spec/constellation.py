"""The modulations by name, and the points of Gray-labelled PSK."""

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import whole

# Each one's bits in a symbol.
PSK = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16psk": 4}
QAM = {"16qam": 4, "64qam": 6, "256qam": 8}
MODULATIONS = PSK | QAM
NO_QAM = "differential Alamouti needs symbols of constant modulus, which rules out QAM"
MAX_BITS = 4


def psk_points(num_bits_per_symbol: int) -> NDArray[np.complex128]:
    """The points in the order of their labels."""
    size = 2 ** whole("num_bits_per_symbol (BPSK to 16PSK)", num_bits_per_symbol, 1, MAX_BITS)
    if size == 2:
        return np.array([1, -1], complex)
    steps = np.arange(size // 4)
    quadrant = np.empty(size // 4, complex)
    quadrant[steps ^ (steps >> 1)] = np.exp(1j * np.pi * (2 * steps + 1) / size)
    return np.concatenate([quadrant, quadrant.conj(), -quadrant.conj(), -quadrant])
