"""The angle by which a shift's phase has turned the image.

A mixer's gain is even in frequency and a skew's phase is odd, so only one angle fits both.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.estimation import wideband


def turned_back(sums: Any, turn: complex) -> NDArray[np.float64]:
    """The Stokes parameters with the image turned back by the factor `turn`."""
    product = (sums[1] + 1j * sums[2]) / turn
    return np.stack([sums[0], product.real, product.imag, sums[3]])


def best_turn(stokes: Any, frames: Any) -> complex:
    """The turn with which a mixer fits best. One that is flat over the band fits with any."""
    from scipy.optimize import minimize_scalar

    size = 2 * len(frames)

    def fitted(angle: float) -> tuple[float, bool]:
        sums = turned_back(stokes, np.exp(1j * angle))
        fit = wideband.fit(sums, frames, size)
        total, real, imag, _ = wideband.corrected(
            sums, fit.coefficients, np.arange(size // 2) / size
        )
        misfit = (fit.weights * fit.misfit) @ ((real**2 + imag**2) / (total**2 + 1e-100))
        cost = misfit + np.sum((fit.coefficients / wideband.PRIOR) ** 2)
        return cost, (wideband.significant(fit, doubt=2) @ fit.coefficients)[2:].any()

    angles = np.pi / 4 * np.arange(-1, 3)
    costs, has_terms = np.transpose([fitted(angle) for angle in angles])
    if not has_terms.any():
        return 1
    bounds = angles[costs.argmin()] + np.pi / 4 * np.array([-1, 1])
    angle = minimize_scalar(lambda x: fitted(x)[0], bounds=bounds, options={"xatol": 1e-3}).x
    # Half a turn only swaps I and Q.
    return complex(np.exp(1j * ((angle + np.pi / 2) % np.pi - np.pi / 2)))
