"""BER analysis of Alamouti STBC-OFDM with I/Q imbalance in static Rayleigh fading.

`exact_ber` is exact, and `tx_floor` is a mean over the exact model. Everything else is the
approximation of Chen et al., for one RX antenna and a mirror subcarrier that fades independently.
SNR is ``1 / no``. IRRs are in dB, and ``inf`` means no imbalance. SNRs, IRRs and target BERs are
numbers or arrays, which broadcast against each other to the shape of the answer.
``num_bits_per_symbol`` is 1 to 4, for BPSK to 16PSK, and ``coherent`` chooses detection with a
known channel over differential detection.

>>> round(float(tx_snr_loss_db(18.08, num_bits_per_symbol=3)), 2)
2.68
"""

from functools import cache
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import erfc, expit

from iqi_sionna._support.checks import finite
from iqi_sionna.spec.constellation import NO_QAM, QAM

__all__ = [
    "OutOfRangeError",
    "ber",
    "compensated_snr_loss_db",
    "equivalent_snr_db",
    "exact_ber",
    "floor_onset_snr_db",
    "required_irr_db",
    "rx_floor",
    "rx_floor_gap_db",
    "threshold_irr_db",
    "tx_floor",
    "tx_snr_loss_db",
]

Floats = NDArray[np.float64]

# The trapezoid rule in logit(u) for integrals over 0 < u < 1. Its nodes crowd towards both ends,
# where these integrands change on a scale set by the SNR or the IRR.
_STEP = 1 / 16
_LOGITS = np.arange(-60, 36, _STEP)
_NODES = expit(_LOGITS)
_WEIGHTS = _STEP * _NODES * expit(-_LOGITS)
# `tx_floor` draws this many frames. It counts so many blocks of each, after as many others, by
# which a frame has forgotten its reference block.
_FLOOR_FRAMES, _FLOOR_BLOCKS = 8192, 16


class OutOfRangeError(ValueError):
    """The settings are valid, but the formula asked for does not hold there.

    >>> tx_snr_loss_db(5, 3)  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    OutOfRangeError
    """


def exact_ber(
    snr_db: ArrayLike,
    num_bits_per_symbol: int,
    *,
    coherent: bool = False,
    num_rx_ant: int = 1,
    qam: bool = False,
) -> Floats:
    """Exact BER of Gray PSK without imbalance, or with ``qam`` of coherent square QAM.

    Given the previous block, differential detection is coherent detection with the noise
    variance ``no (2 + no)``. Both are therefore PSK with ``2 num_rx_ant`` combined branches.

    >>> f"{exact_ber(15, 2, coherent=True):.3e}"
    '2.459e-03'
    """
    if qam and not coherent:
        raise ValueError(NO_QAM)
    if not isinstance(num_rx_ant, Integral) or num_rx_ant < 1:
        raise ValueError(f"num_rx_ant must be a positive integer, not {num_rx_ant!r}")
    no = _inverse_power(snr_db, "snr_db")
    with np.errstate(divide="ignore", over="ignore"):
        branch_snr = 1 / (2 * (no if coherent else no * (2 + no)))
    if qam:
        return _qam_ber(branch_snr, num_bits_per_symbol, 2 * num_rx_ant)

    order = _order(num_bits_per_symbol)
    gray = np.arange(order) ^ (np.arange(order) >> 1)
    wrong_bits = [
        np.mean([int(label).bit_count() for label in gray ^ np.roll(gray, offset)])
        for offset in range(order // 2 + 1)
    ]
    total = np.zeros_like(no)
    for index, added_bits in enumerate(np.diff(wrong_bits)):
        # Craig's form of the chance that the phase error, either way, passes this boundary.
        boundary = (2 * index + 1) * np.pi / order
        span = np.pi - boundary
        gain = (np.sin(boundary) / np.sin(span * _NODES)) ** 2
        passed = (1 + branch_snr[..., None] * gain) ** (-2.0 * num_rx_ant) @ _WEIGHTS
        total = total + added_bits * passed * span / np.pi
    return total / num_bits_per_symbol


def ber(
    snr_db: ArrayLike,
    num_bits_per_symbol: int,
    tx_irr_db: ArrayLike = np.inf,
    rx_irr_db: ArrayLike = np.inf,
    *,
    coherent: bool = False,
    closed_form: bool = False,
) -> Floats:
    """Model BER without compensation, under TX imbalance, RX imbalance or both.

    The SINR is ``s x``, with x Gamma(2, 1)-distributed and ``s = (1 - eps)^2 / (4 (no + rho_r))``.
    The default averages the nearest-neighbour BER over x. ``closed_form=True`` gives the fit
    ``0.2 (1 + 7 s / (M^1.9 + 1))^-2``. Coherent detection halves ``no``, ``rho_t`` and ``rho_r``.

    Raises `OutOfRangeError` where `tx_snr_loss_db` does, and for the closed form with BPSK.

    >>> f"{ber(30, 2, tx_irr_db=18, rx_irr_db=18):.1e}"
    '3.7e-03'
    """
    loss_db = tx_snr_loss_db(tx_irr_db, num_bits_per_symbol, coherent=coherent)
    noise = _share(coherent) * 10 ** ((loss_db - equivalent_snr_db(snr_db, rx_irr_db)) / 10)
    if closed_form:
        with np.errstate(divide="ignore"):
            return 0.2 * (1 + 7 / (4 * noise * _fit_constant(num_bits_per_symbol))) ** -2.0
    # The average over x is the two-branch Rayleigh formula, arranged so that nothing cancels.
    with np.errstate(divide="ignore"):
        ratio = 4 * noise / _margin(num_bits_per_symbol)
        one_branch = 0.5 / ((1 + 1 / ratio) * (1 + (1 + ratio) ** -0.5))
    return _bits_per_crossing(num_bits_per_symbol) * one_branch**2 * (3 - 2 * one_branch)


def equivalent_snr_db(snr_db: ArrayLike, rx_irr_db: ArrayLike) -> Floats:
    """SNR at which a balanced receiver has the same approximate BER: ``1 / (1/SNR + 1/IRR)``.

    >>> round(float(equivalent_snr_db(20, 20)), 1)
    17.0
    """
    with np.errstate(divide="ignore"):
        return -10 * np.log10(_inverse_power(snr_db, "snr_db") + _rho(rx_irr_db, "rx_irr_db"))


def threshold_irr_db(num_bits_per_symbol: int, *, coherent: bool = False) -> float:
    """TX IRR above which the image alone cannot cause an error, to first order in its amplitude.

    It is a bound: below it, `tx_floor` tells whether there is a floor.

    The coherent threshold is 6 dB lower, not 3: what counts is the peak, and the two image terms
    of a differential metric can add in amplitude.

    >>> round(threshold_irr_db(3), 1)
    17.4
    """
    return float(10 * np.log10((2 if coherent else 8) / _margin(num_bits_per_symbol)))


def tx_floor(
    tx_irr_db: ArrayLike,
    num_bits_per_symbol: int,
    *,
    coherent: bool = False,
    angle_deg: float = 0.0,
) -> Floats:
    """BER without noise under TX imbalance, for a ``beta / alpha`` at the angle ``angle_deg``.

    The image is bounded, so no Gaussian stands for it. This is the mean over 131,072 fixed draws of
    symbols and channels instead, which resolves a floor down to about 1e-5.

    >>> f"{tx_floor(11.6, 3):.1e}", float(tx_floor(11.6, 2))
    ('5.3e-02', 0.0)
    """
    order, rho = _order(num_bits_per_symbol), _rho(tx_irr_db, "tx_irr_db")
    angle = np.radians(finite("angle_deg", angle_deg))
    wrong = [_noiseless_errors(order, x**0.5 * np.exp(1j * angle), coherent) for x in rho.flat]
    return np.reshape(wrong, rho.shape) / num_bits_per_symbol


def tx_snr_loss_db(
    tx_irr_db: ArrayLike, num_bits_per_symbol: int, *, coherent: bool = False
) -> Floats:
    """SNR lost to TX imbalance: ``-20 log10(1 - eps)``, with ``eps = 2.5 rho_t / sin^2(pi/M)``.

    Raises `OutOfRangeError` below the differential `threshold_irr_db` (3 dB less if coherent).

    >>> round(float(tx_snr_loss_db(18, 2)), 2)
    0.72
    """
    rho = _rho(tx_irr_db, "tx_irr_db")
    eps = 2.5 * _share(coherent) * rho / _margin(num_bits_per_symbol)
    limit = _lowest_tx_irr_db(num_bits_per_symbol, coherent)
    if np.any(np.asarray(tx_irr_db, dtype=float) < limit):
        raise OutOfRangeError(
            f"the TX imbalance model needs a TX IRR of at least {limit:.2f} dB for this "
            f"modulation; at {-10 * np.log10(rho.max()):.2f} dB (eps = {eps.max():.2f}) the image "
            "is too strong for a first-order expansion"
        )
    return 20 * np.log10(1 / (1 - eps))


def compensated_snr_loss_db(tx_irr_db: ArrayLike) -> Floats:
    """SNR still lost after ideal compensation of TX imbalance: ``(1 + 2 rho) / (1 - rho)^2``.

    >>> round(float(compensated_snr_loss_db(11.6)), 2)
    1.19
    """
    rho = _rho(tx_irr_db, "tx_irr_db")
    return 10 * np.log10((1 + 2 * rho) / (1 - rho) ** 2)


def rx_floor(
    rx_irr_db: ArrayLike,
    num_bits_per_symbol: int,
    *,
    coherent: bool = False,
    closed_form: bool = False,
) -> Floats:
    """Model BER without noise under RX imbalance, from the SINR ``F(4, 4) / (2 rho_r)``.

    This lets the mirror fade, while `ber` gives it its mean power, so it is up to 1.5 times
    `ber` at infinite SNR. ``closed_form=True`` is the closed form of `ber` at infinite SNR.

    >>> f"{rx_floor(18, 2):.1e}"
    '3.2e-03'
    """
    if closed_form:
        return ber(
            np.inf, num_bits_per_symbol, np.inf, rx_irr_db, coherent=coherent, closed_form=True
        )
    rho = _share(coherent) * _rho(rx_irr_db, "rx_irr_db")
    # F(4, 4) is u / (1 - u) with u Beta(2, 2)-distributed.
    with np.errstate(divide="ignore", over="ignore"):
        sinr = np.exp(_LOGITS) / (2 * rho[..., None])
    weights: Floats = 6 * _WEIGHTS**2 / _STEP
    return _awgn_ber(sinr, num_bits_per_symbol) @ weights


def floor_onset_snr_db(rx_irr_db: ArrayLike) -> Floats:
    """SNR at which the RX floor sets in, taken as where the image is ten times the noise.

    >>> float(floor_onset_snr_db(18))
    28.0
    """
    return equivalent_snr_db(np.inf, rx_irr_db) + 10


def rx_floor_gap_db(num_bits_per_symbol: int, other_num_bits_per_symbol: int) -> float:
    """Extra RX IRR that the second modulation needs for the closed-form floor of the first.

    >>> round(rx_floor_gap_db(2, 3), 1)
    5.5
    """
    ratio = _fit_constant(other_num_bits_per_symbol) / _fit_constant(num_bits_per_symbol)
    return float(10 * np.log10(ratio))


def required_irr_db(
    target_ber: ArrayLike,
    snr_db: ArrayLike,
    num_bits_per_symbol: int,
    *,
    side: Literal["both", "tx", "rx"] = "both",
    coherent: bool = False,
) -> Floats:
    """Lowest IRR at which `ber` meets ``target_ber``, at one end of the link or equally at both.

    Raises `OutOfRangeError` if noise alone misses the target, or if the answer lies below the
    IRRs that the approximation covers.

    >>> round(float(required_irr_db(1e-3, 30, 2, side="rx")), 1)
    20.6
    """
    if side not in ("both", "tx", "rx"):
        raise ValueError(f"side must be 'both', 'tx' or 'rx', not {side!r}")
    target = np.asarray(target_ber, dtype=float)
    if not np.all((target > 0) & (target < 0.5)):
        raise ValueError(f"target_ber must be above 0 and below 0.5, not {target_ber!r}")

    def model(irr_db: ArrayLike) -> Floats:
        tx_irr_db = np.inf if side == "rx" else irr_db
        rx_irr_db = np.inf if side == "tx" else irr_db
        return ber(snr_db, num_bits_per_symbol, tx_irr_db, rx_irr_db, coherent=coherent)

    best, target = np.broadcast_arrays(model(np.inf), target)
    if np.any(missed := best >= target):
        raise OutOfRangeError(
            f"no IRR gives a BER of {target[missed][0]:.3g}: noise alone gives "
            f"{best[missed][0]:.3g}, so raise the SNR or the target"
        )
    lowest = 1e-9 if side == "rx" else _lowest_tx_irr_db(num_bits_per_symbol, coherent)
    if np.any(met := model(lowest) < target):
        raise OutOfRangeError(
            f"the formula has a BER of {target[met][0]:.3g} already met at {lowest:.2f} dB, the "
            "lowest IRR that it covers and where it is least accurate: simulate this case"
        )
    low, high = np.full(target.shape, lowest), np.full(target.shape, 2000.0)
    for _ in range(50):
        middle = (low + high) / 2
        meets = model(middle) <= target
        low, high = np.where(meets, low, middle), np.where(meets, middle, high)
    return high[()]


def _product(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Multiply Alamouti matrices, each given by its first row along the first axis."""
    return np.stack([a[0] * b[0] - a[1] * b[1].conj(), a[0] * b[1] + a[1] * b[0].conj()])


@cache
def _floor_draws(order: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Return points' numbers, a block's data `U`, and the differential blocks `S` around them.

    The last two are `[entry, subcarrier or mirror, block, frame]`.
    """
    rng = np.random.RandomState(0)
    numbers = rng.randint(order, size=(2, 2, 2 * _FLOOR_BLOCKS, _FLOOR_FRAMES))
    data = np.exp(1j * (_first_angle(order) + 2 * np.pi * np.arange(order) / order))[numbers]
    data /= np.sqrt(2)
    sent = [data[:, :, 0]]
    for block in range(1, 2 * _FLOOR_BLOCKS):
        sent.append(_product(sent[-1], data[:, :, block]))
    counted = slice(_FLOOR_BLOCKS, None)
    return numbers[:, 0, counted], data[:, :, counted], np.stack(sent[_FLOOR_BLOCKS - 1 :], 2)


def _first_angle(order: int) -> float:
    return np.pi / order if order > 2 else 0.0


def _noiseless_errors(order: int, image: complex, coherent: bool) -> float:
    """Return the mean number of wrong bits in a symbol, for this `beta / alpha` at the TX."""
    numbers, data, differential = _floor_draws(order)
    parts = np.random.RandomState(1).standard_normal((2, 2, 1, _FLOOR_FRAMES))
    channel, sent = parts[0] + 1j * parts[1], data if coherent else differential
    received = _product(channel, sent[:, 0]) + _product(image * channel, sent[:, 1].conj())
    reference, current = (channel, received) if coherent else (received[:, :-1], received[:, 1:])
    metric = _product(np.stack([reference[0].conj(), -reference[1]]), current)
    steps = (np.angle(metric) - _first_angle(order)) * order / (2 * np.pi)
    differences = numbers ^ (np.rint(steps).astype(int) % order)
    return float(np.mean(np.bitwise_count(differences ^ (differences >> 1))))


def _qam_ber(branch_snr: Floats, num_bits_per_symbol: int, branches: int) -> Floats:
    """Each boundary of the Gray PAM that noise passes adds or removes one wrong bit."""
    if num_bits_per_symbol not in QAM.values():
        raise ValueError(
            f"num_bits_per_symbol must be 4, 6 or 8 for QAM, not {num_bits_per_symbol!r}"
        )
    size = 2 ** (int(num_bits_per_symbol) // 2)
    gray = [level ^ (level >> 1) for level in range(size)]
    total = np.zeros_like(branch_snr)
    for step in range(1, size):
        added_bits = sum(
            (gray[sent] ^ gray[sent + step]).bit_count()
            - (gray[sent] ^ gray[sent + step - 1]).bit_count()
            for sent in range(size - step)
        )
        # Craig's form of the Gaussian tail, for a boundary this many half steps away.
        gain = 1.5 * (2 * step - 1) ** 2 / (size**2 - 1) / np.sin(np.pi / 2 * _NODES) ** 2
        total = total + added_bits * (
            (1 + branch_snr[..., None] * gain) ** (-1.0 * branches) @ _WEIGHTS
        )
    return total / (size * num_bits_per_symbol / 2)


def _order(num_bits_per_symbol: int) -> int:
    if not isinstance(num_bits_per_symbol, Integral) or not 1 <= num_bits_per_symbol <= 4:
        raise ValueError(
            f"num_bits_per_symbol must be 1 (BPSK) to 4 (16PSK), not {num_bits_per_symbol!r}"
        )
    return 1 << int(num_bits_per_symbol)


def _margin(num_bits_per_symbol: int) -> float:
    """Squared distance from a PSK point to its decision boundary."""
    return float(np.sin(np.pi / _order(num_bits_per_symbol)) ** 2)


def _bits_per_crossing(num_bits_per_symbol: int) -> float:
    """BER over the chance of crossing one boundary: BPSK has one neighbour, the others two."""
    return min(num_bits_per_symbol, 2) / num_bits_per_symbol


def _awgn_ber(sinr: Floats, num_bits_per_symbol: int) -> Floats:
    crossing = erfc(np.sqrt(sinr * _margin(num_bits_per_symbol))) / 2
    return np.asarray(_bits_per_crossing(num_bits_per_symbol) * crossing)


def _fit_constant(num_bits_per_symbol: int) -> float:
    order = _order(num_bits_per_symbol)
    if order == 2:
        raise OutOfRangeError(
            "the closed form does not hold for BPSK, where it gives half the true BER; "
            "use the integral form"
        )
    return float(order**1.9 + 1)


def _share(coherent: bool) -> float:
    """Noise and image enter a differential metric twice, and a coherent one once."""
    return 0.5 if coherent else 1.0


def _lowest_tx_irr_db(num_bits_per_symbol: int, coherent: bool) -> float:
    return threshold_irr_db(num_bits_per_symbol) + float(10 * np.log10(_share(coherent)))


def _inverse_power(value_db: ArrayLike, name: str) -> Floats:
    values = np.asarray(value_db, dtype=float)
    if np.any(np.isnan(values)):
        raise ValueError(f"{name} must be a number in dB, not NaN")
    return np.asarray(10 ** (-values / 10))


def _rho(irr_db: ArrayLike, name: str) -> Floats:
    rho = _inverse_power(irr_db, name)
    if np.any(rho >= 1):
        raise OutOfRangeError(
            f"{name} must be above 0 dB (inf for no imbalance): at "
            f"{10 * np.log10(1 / rho.max()):.4g} dB the image is no weaker than the signal"
        )
    return rho
