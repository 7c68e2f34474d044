"""The `gamma_r(f)` for which `Z(f) + gamma_r(f) conj(Z(-f))` has no RX image, fitted blindly.

Behind a mixer with a real filter in each branch, `gamma_r(f) = tanh(a(f) + j (b + o(f)))`. `2 a` is
the Q branch's gain in nepers, and is even in `f`. `2 b` is the oscillator's phase error. `2 o` is
the Q branch's phase, which is odd. The coefficients are `a_0, b, o_1, a_2, o_3, ...`, of Legendre
polynomials in `2 f`, with `f` in cycles per sample.

`xp` is `numpy` or `keras.ops`, so that recordings and `ImageCanceller` share one estimator.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Of the short spectra, which have a Hann window and overlap by half.
FFT_SIZE = 256
# The usual size of each coefficient. Larger follows rougher filters; smaller strays less between
# and beyond the signals.
PRIOR = np.array([1, 1, 1, 0.05, 0.05, 0.02, 0.02, 0.01, 0.01])
# In units of those. They keep a signal that is not circular from driving the fit to infinity.
LIMITS = np.array([2, 0.7, 4, 10, 10, 10, 10, 10, 10])
# Standard errors from which a mirror pair counts as lopsided, and a coefficient as real. Lower
# finds a weaker skew; higher takes less noise for one.
LOPSIDED, SIGNIFICANT = 4.5, 3.0
# Pairs this far below the signal are left out, since their noise may have come behind the mixer.
QUIET = 1 / 300
# The pairs that a TX image moves as one, and the misfit from which it is suspected. Higher pairs
# and a lower misfit take less of it for the RX mixer's image, and leave more of that.
ALIKE_PAIRS, CHANCE_MISFIT = 16, 1.5
# A `doubt` that no term but the flat ones overcomes.
ONLY_FLAT = 1e30
# The correcting filter looks this far ahead and back. More is exact closer to the band's edge.
LOOK_AHEAD = 64


class Fit(NamedTuple):
    """Arrays are `[..., pair]`, unless they are of coefficients."""

    coefficients: Any
    # The inverse of their covariance is `root @ root.T`.
    root: Any
    # The inverse variance of each pair's two `residuals`, which is 0 where it is left out.
    weights: Any
    # `(P(f) - P(-f)) / (P(f) + P(-f))`, or 0 where chance could explain it.
    lopsidedness: Any
    # How the residuals depend on the coefficients, `[..., 2 pair, coefficient]`.
    jacobian: Any
    # The residuals' power over what chance explains, and at least 1. `root` allows for it.
    misfit: Any


def hann(size: int) -> NDArray[np.float64]:
    """The window of the short spectra."""
    return np.hanning(size + 1)[:-1]


def _like(x: Any, values: Any, xp: Any) -> Any:
    """A NumPy constant as an operand for `x`, which may be a tensor on any device."""
    return values if xp is np else xp.convert_to_tensor(np.array(values), x.dtype)


def pair_sums(spectra: Any, xp: Any = np, taper: Any = 1) -> list[Any]:
    """From `[..., frame, bin]`, five sums over the frames for each pair of `f >= 0` and `-f`.

    With `C = Z(f) Z(-f)` and `P = |Z|^2`, they are of `P(f) + P(-f)`, `2 Re C`, `2 Im C`,
    `P(f) - P(-f)` and `|C|^2`. The first four are the pair's Stokes parameters. `taper` weighs `C`.
    """
    size = spectra.shape[-1]
    up = spectra[..., : size // 2]
    down = xp.concatenate([spectra[..., :1], xp.flip(spectra[..., size // 2 + 1 :], -1)], axis=-1)
    p, q = (xp.real(x) ** 2 + xp.imag(x) ** 2 for x in (up, down))
    p, q, c, square = (xp.sum(x, axis=-2) for x in (p, q, up * down * taper, p * q))
    if xp is np:
        # In single precision, a side that is 70 dB weaker would be lost in `p + q`.
        p, q = p.astype(float), q.astype(float)
    return [p + q, 2 * xp.real(c), 2 * xp.imag(c), p - q, square]


def effective_frames(sums: Any) -> Any:
    """How many frames each pair's sums are worth. Bursts make it fewer than there are."""
    return (sums[0] ** 2 - sums[3] ** 2) / (4 * sums[4] + 1e-100)


def basis(frequencies: ArrayLike) -> tuple[Any, Any, Any]:
    """The matrices `[coefficient, frequency]` that give `a`, `b` and `o`."""
    index = np.arange(len(PRIOR))[:, None]
    terms = np.polynomial.legendre.legvander(2 * np.asarray(frequencies), len(PRIOR) - 2).T
    terms = np.vstack([terms[:1], terms])
    is_odd = (index % 2 == 0) & (index > 0)
    return terms * (~is_odd & (index != 1)), terms * (index == 1), terms * is_odd


def gamma_parts(coefficients: Any, frequencies: ArrayLike, xp: Any = np) -> tuple[Any, Any]:
    """The real and the imaginary part of `gamma_r(f)`, whose modulus is kept under 1."""
    even, constant, odd = (_like(coefficients, matrix, xp) for matrix in basis(frequencies))
    gain, phase = 2 * coefficients @ even, xp.clip(2 * coefficients @ (constant + odd), -1.5, 1.5)
    scale = xp.cosh(gain) + xp.cos(phase)
    return xp.sinh(gain) / scale, xp.sin(phase) / scale


def gamma_r(coefficients: ArrayLike, frequencies: ArrayLike) -> NDArray[np.complex128]:
    """`gamma_r(f)`."""
    real, imag = gamma_parts(np.asarray(coefficients), frequencies)
    return real + 1j * imag


def filter_design() -> tuple[Any, Any]:
    """Frequencies, and the matrix that turns `gamma_r` at these into taps around lag 0."""
    frequencies = (np.arange(4 * LOOK_AHEAD) + 0.5) / (4 * LOOK_AHEAD) - 0.5
    lags = np.arange(-LOOK_AHEAD, LOOK_AHEAD + 1)
    inverse_dft = np.exp(2j * np.pi * np.outer(frequencies, lags)) / len(frequencies)
    return frequencies, inverse_dft * np.kaiser(len(lags), 6)


def corrected(sums: Any, coefficients: Any, frequencies: Any, xp: Any = np) -> list[Any]:
    """The Stokes parameters with `a`, `o` and `b` undone, in that order."""
    total, real, imag, difference = sums[:4]
    a, b, o = (2 * coefficients @ _like(total, matrix, xp) for matrix in basis(frequencies))
    total, real = xp.cosh(a) * total + xp.sinh(a) * real, xp.cosh(a) * real + xp.sinh(a) * total
    cos, sin = xp.cos(o), xp.sin(o)
    imag, difference = cos * imag - sin * difference, cos * difference + sin * imag
    cos, sin = xp.cos(b), xp.sin(b)
    return [(total + sin * imag) / cos, real, (imag + sin * total) / cos, difference]


def fit(sums: Any, frames: Any, size: int, rounds: int = 5, xp: Any = np) -> Fit:
    """Weighted least squares on `pair_sums` of FFTs of `size`, in double precision.

    Without an image, the mean of `Z(f) Z(-f)` is 0, and its variance is `P(f) P(-f)`. The sums of
    several stretches of time may follow each other along the last axis.
    """
    scale = xp.mean(sums[0], axis=-1, keepdims=True) + 1e-100
    sums = [sums[0] / scale + 1e-12, *(x / scale for x in sums[1:4])]
    bins = np.arange(sums[0].shape[-1]) % (size // 2)
    even, constant, odd = (_like(scale, matrix.T, xp) for matrix in basis(bins / size))
    weights, is_lopsided = _weights(sums, frames, (bins > 1) & (bins < size // 2 - 2), xp)
    both = xp.concatenate([weights, weights], axis=-1)
    spread, prior = _like(scale, PRIOR, xp), _like(scale, np.diag(PRIOR**-2.0), xp)
    limits = _like(scale, LIMITS, xp)
    heard = xp.sum(xp.sign(weights), axis=-1, keepdims=True)
    coefficients = 0 * weights[..., : len(PRIOR)]
    for _ in range(rounds):
        total, real, imag, difference = corrected(sums, coefficients, bins / size, xp)
        residuals = xp.concatenate([real / total, imag / total], axis=-1)
        lopsidedness = xp.where(is_lopsided, difference / total, 0 * total)
        d = lopsidedness[..., None]
        jacobian = 2 * xp.concatenate([0 * d + even, constant - d * odd], axis=-2)
        # What the model fits badly counts less against the prior.
        misfit = xp.maximum(xp.sum(both * residuals**2, axis=-1, keepdims=True) / (heard + 1), 1)
        weighted = xp.swapaxes(jacobian * (both / misfit)[..., None], -1, -2)
        information = weighted @ jacobian + prior
        score = weighted @ residuals[..., None] + (coefficients / spread**2)[..., None]
        coefficients = coefficients - xp.linalg.solve(information, score)[..., 0]
        coefficients = xp.clip(coefficients / spread, -limits, limits) * spread
    root = xp.linalg.cholesky(information)
    return Fit(coefficients, root, weights / misfit, lopsidedness, jacobian, misfit)


def significant(found: Fit, xp: Any = np, doubt: Any = 1) -> Any:
    """The matrix that keeps, of the coefficients, a flat mixer and each term that clearly shows.

    `doubt` multiplies their variances.
    """
    upper = xp.swapaxes(found.root, -1, -2)
    # Each term, less what the earlier ones explain, in standard errors.
    terms = (upper @ found.coefficients[..., None])[..., 0]
    is_kept = terms**2 >= doubt * SIGNIFICANT**2 * _like(
        terms, 1.0 * (np.arange(len(PRIOR)) > 1), xp
    )
    return xp.linalg.solve(upper, xp.where(is_kept[..., None], upper, 0 * upper))


def tx_image_doubt(found: Fit, xp: Any = np) -> Any:
    """The `doubt` for a signal that may have a TX image, which is improper too.

    What has not averaged out of that is smooth over the band, and so misleads the fit more than
    noise of the same misfit would.
    """
    return 1 + ALIKE_PAIRS * xp.maximum(1 - CHANCE_MISFIT / found.misfit, 0)


def _weights(sums: list[Any], frames: Any, is_inner: Any, xp: Any) -> tuple[Any, Any]:
    """What each pair tells, and whether one of its sides is clearly the stronger."""
    total, real, imag, difference = sums

    def summed(x: Any) -> Any:
        return xp.sum(x, axis=-1, keepdims=True)

    # `4 P(f) P(-f)` as it was before the mixer, which leaves this determinant alone.
    product = xp.maximum(total**2 - real**2 - imag**2 - difference**2, 1e-6 * total**2)
    # Sides within 1 dB never count: a sweep's precise sums would let them pass.
    is_lopsided = xp.minimum(2 * frames / LOPSIDED**2, 80) * difference**2 > total**2
    # A weight that is itself estimated from few frames is worth less.
    weights = (
        frames**2 / (frames + 3) * xp.where(is_lopsided, 1 + difference**2 / product, 1 + 0 * total)
    )
    # DC drifts, and a skew jumps at the band's edge: both count only if the signal is there.
    inner = total * _like(total, 1.0 * is_inner, xp)
    power = xp.where(summed(inner) > summed(total) / 2, inner, total)
    signal, middle = summed(power**2) / summed(power), total.shape[-1] // 2
    floor = xp.sort(product / total, axis=-1)[..., middle : middle + 1]
    least = xp.maximum(QUIET * signal, xp.minimum(3 * floor, signal / 8))
    return xp.where(power > least, weights, 0 * weights), is_lopsided
