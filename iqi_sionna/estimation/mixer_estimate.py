"""The one estimator of an RX mixer from samples, with its errors and the doubts about it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from iqi_sionna.estimation import wideband
from iqi_sionna.estimation.circularity import (
    CLEAR,
    PIECE,
    STRETCHES,
    Blocks,
    Read,
    Samples,
    circularity,
    read_blocks,
    stretches,
)
from iqi_sionna.estimation.dc_offset import find_dc_offset
from iqi_sionna.estimation.image_turn import best_turn, turned_back
from iqi_sionna.estimation.repetition import EXCERPT, MARGIN, repetition

# Spectra that share their weights. More find a less lopsided pair; fewer follow a sweep or fading.
POOLED_FRAMES = 256
# A skew is reported if its standard error, in samples, is below this, and the signal spreads over
# this many FFT bins (as a standard deviation). The window spreads even a tone over about one.
SKEW_ERROR, SKEW_BINS = 0.025, 2.5
# The skew, in samples, that a usual slope of the gain passes for where a shift has turned both.
SLOPE_AS_SKEW = 0.003
# A test of circularity fails beyond this many standard errors and this size. Lower finds a weaker
# improper signal; higher lets more of a real mixer's ripple pass.
STANDARD_ERRORS, LEAST_EFFECT = 6, 0.03
# No working mixer has an image 6 dB below its signal, or branch gains that drift 2 dB apart.
IMPLAUSIBLE, IMPLAUSIBLE_RIPPLE = 0.5, 0.12
# A signal with this share of its power in the DC offset's doubt has only a few independent samples.
SLOW_SHARE = 0.1
# The fourth moments take this many samples of each stretch.
TESTED = 2**15
# A TX image has averaged out after this many turns. More are safer; fewer serve a smaller offset.
LEAST_TURNS = 8
ADVICE = "record a signal on one side of the centre, 20 dB or more above the noise"


class Value(NamedTuple):
    """An estimate, and two sets of deviations `[2, n]` whose squares each sum to its variance.

    One set is the fit's own. The other, the scatter of the stretches, also holds for slow signals.
    """

    value: Any
    deviations: NDArray[Any]

    @property
    def error(self) -> float:
        """Return the larger standard error."""
        return float(np.linalg.norm(self.deviations, axis=1).max())

    def error_along(self, gradient: complex) -> float:
        """Return the error of a real function of the value, whose slopes are `gradient`."""
        return self._replace(deviations=(self.deviations * np.conj(gradient)).real).error


class MixerEstimate:
    """The mixer in the `count` samples that `read(start, length)` gives, found in two passes.

    `coefficients` are those of `wideband.gamma_r`. `gamma_r` is its mean under the signal's image,
    and so the best flat correction. `power` is that without DC. If the sender may have an image
    of its own, give the `turns` that the carrier offset rotates it by. `coefficients` then follow
    the band only as far as that image cannot have misled them.

    `blocks` are the first pass, if that has been made. If `read` has undone a shift of the band,
    the shift's phase has turned the image: `turn` is the factor from `coefficients` to the samples.
    """

    def __init__(
        self,
        read: Read,
        count: int,
        turns: float | None = None,
        *,
        blocks: Blocks | None = None,
        is_shifted: bool = False,
    ) -> None:
        self._read, self._count, self._is_shifted = read, count, is_shifted
        blocks = blocks or read_blocks(read, count)
        self.dc = find_dc_offset(blocks)
        self.power, first_guess = circularity(blocks, self.dc.at(blocks.times))
        self.size = size = min(wideband.FFT_SIZE, 2 ** int(np.log2(count / 32)))
        frames = 2 * count // size - 1
        pools = 2 ** int(np.log2(np.clip(frames / POOLED_FRAMES, 1, STRETCHES)))
        # `[sum, stretch in its pool, pool and pair]`
        sums = np.array([self._sums(*stretch, first_guess) for stretch in stretches(frames)])
        sums = sums.reshape(pools, -1, 5, size // 2).transpose(2, 1, 0, 3)
        sums = sums.reshape(5, STRETCHES // pools, -1)
        # An image would swell the weak side of a pair, and so hide what the pair is worth. A side
        # that is empty but for rounding does not tell.
        pooled = sums.sum(axis=1)
        is_one_sided = abs(pooled[3]) > (1 - 1e-12) * pooled[0]
        worth = np.where(is_one_sided, frames / pools, wideband.effective_frames(pooled))
        sums = _with_image(sums, first_guess)
        # Of each pair over the whole recording, in units of `power`.
        self._stokes = sums.reshape(4, -1, size // 2).sum(axis=1) / frames
        self.turn = (
            best_turn(self._stokes, worth.reshape(pools, -1).sum(axis=0)) if is_shifted else 1
        )
        sums = turned_back(sums, self.turn)
        self._pairs = np.tile(np.arange(size // 2) / size, pools)
        self._fit = fit = wideband.fit(sums.sum(axis=1), worth, size, rounds=10)
        total, real, imag, _ = wideband.corrected(sums, fit.coefficients, self._pairs)
        total = total.sum(axis=0) + 1e-100
        self._residuals = (real + 1j * imag).sum(axis=0) / total
        self.repeats = repeats = self._allow_for_repeats(*blocks.loudest(EXCERPT))
        self._deviations = _deviations(fit, np.stack([real, imag]) / total, pools, repeats)
        # The power that counts at each frequency.
        heard = (total * (fit.weights > 0) * (1 + np.outer([1, -1], fit.lopsidedness))).ravel()
        is_heard = heard > wideband.QUIET * heard.max()
        self._heard, self._frequencies = heard[is_heard], np.r_[self._pairs, -self._pairs][is_heard]
        self.is_symmetric = bool(fit.weights @ (fit.lopsidedness != 0) < 0.1 * fit.weights.sum())
        doubt: Any = 1
        if turns is not None:
            doubt = wideband.tx_image_doubt(fit) if turns >= LEAST_TURNS else wideband.ONLY_FLAT
        kept = wideband.significant(fit, doubt=doubt * repeats)
        self.coefficients = kept @ fit.coefficients
        self.clarity = self._clarity(kept)
        # Unless the mixer is flat, a term that is too weak to show may still move the mean.
        kept = np.eye(len(kept)) if self.coefficients[2:].any() else kept
        self.flat = self._mean_gamma_r(self._frequencies, self._heard, kept)
        self.gamma_r = complex(self.flat.value)

    @property
    def is_clear(self) -> bool:
        """Tell whether the image stands clear of its doubt."""
        return self.clarity > CLEAR

    def response(self, frequencies: Any, coefficients: Any = None) -> NDArray[np.complex128]:
        """Return the `gamma_r(f)` that corrects these samples."""
        chosen = self.coefficients if coefficients is None else coefficients
        return self.turn * wideband.gamma_r(chosen, frequencies)

    def at(self, frequency: float) -> Value:
        """Return what cancels the image of a signal at `frequency`, with every term's doubt."""
        return self._mean_gamma_r(np.array([frequency]), np.ones(1), np.eye(len(self.coefficients)))

    def images(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return the frequencies of the signal's image, and the share of its power at each."""
        return -self._frequencies, self._heard / self._heard.sum()

    def factor_on(self, expected: Any) -> tuple[float, float]:
        """Return the factor on an `expected` `gamma_r` at `images()` that fits, and its error."""
        every = np.eye(len(self.coefficients))
        (gamma_r, gradients), shares = self._gamma_r(self._frequencies, every), self.images()[1]
        weights = shares * expected.conj() / (shares @ abs(expected) ** 2 + 1e-100)
        over_band = Value(gamma_r @ weights, self._deviations @ gradients @ weights)
        # A symmetric spectrum hides the skew, but still shows the mean.
        mean = shares @ expected or 1e-100
        flat = Value(self.gamma_r / mean, self.flat.deviations / mean)
        best = min(over_band, flat, key=lambda factor: factor.error)
        return float(best.value.real), best.error_along(1)

    def band(self) -> dict[float, Value]:
        """Return what cancels the image in each part of the band, by its signal's frequency."""
        bins = self._frequencies * self.size
        # Parts of 8 bins overlap, so that a tone between two of them has one frequency.
        near = (self._heard * (abs(bins - 8 * part) <= 7) for part in np.unique(np.rint(bins / 8)))
        centres = (round(float(self._frequencies @ power / power.sum()), 4) for power in near)
        return {f: self.at(f) for f in centres}

    def skew(self) -> tuple[float, float] | None:
        """Return the samples by which Q lags I and the standard error, if the recording tells."""
        root = self._fit.root
        # The slope of a line through the phase, with no further terms to share it.
        slope = -2 / np.pi * root[:, 2] / root[2, 2]
        found = Value(self._fit.coefficients @ slope, self._deviations @ slope)
        bins = root[2, 2] / root[1, 1] * self.size / 2
        if found.error > SKEW_ERROR or bins < SKEW_BINS:
            return None
        # The window's own spread flattens the slope a little.
        errors = found.error, found.value / bins**2, SLOPE_AS_SKEW if self._is_shifted else 0
        return float(found.value), float(np.linalg.norm(errors))

    def spectra(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return frequencies, and the power at each as it was recorded and once it is corrected."""
        pairs = np.arange(1 - self.size // 2, self.size // 2)
        total, real, imag, difference = self._stokes[:, abs(pairs)]
        before = (total + np.sign(pairs) * difference) / 2
        g = self.response(pairs / self.size)
        after = before + abs(g) ** 2 * before[::-1] + g.real * real + g.imag * imag
        # The window spreads DC over three bins.
        dc = self.dc.power / self.power * np.interp(abs(pairs), [0, 1, 2], [1, 0.25, 0])
        return pairs / self.size, before + dc, after

    def is_converter_noise(self) -> bool:
        """Tell whether the spectrum is symmetric, and rises towards both edges."""
        total = self._stokes[0]
        middle, edge = np.median(total[: self.size // 4]), np.median(total[-self.size // 8 :])
        is_outer = 2 * total[self.size // 4 :].sum() > total.sum()
        return bool(self.is_symmetric and is_outer and edge > 4 * middle)

    def centredness(self) -> float:
        """Return the share of the power that both sides have, or 0 if it reaches the edges."""
        total, difference = self._stokes[[0, 3], 2:]
        is_limited = total[-3:].mean() < total.mean() / 4
        return float(is_limited and 1 - abs(difference).sum() / total.sum())

    def doubts(self) -> list[str]:
        """Return why what was found may not be the mixer's doing."""
        return list(self._doubts)

    @cached_property
    def _doubts(self) -> list[str]:
        weights = self._fit.weights
        if self.is_converter_noise():
            return [
                "it holds mostly noise that rises towards both edges of the band, as a converter's "
                f"own does. That has not passed the mixer, so do not trust the imbalance: {ADVICE}"
            ]
        gamma_r = wideband.gamma_r(self.coefficients, -self._frequencies)
        # Each sixteenth of the band's pairs.
        part = (32 * self._pairs).astype(int) == np.arange(16)[:, None]
        weight = part @ weights + 1e-100
        left = np.abs(part @ (weights * self._residuals)) / weight
        tests = {
            "its image would be less than 6 dB down": np.abs(gamma_r).max() > IMPLAUSIBLE,
            "its image varies over the band as no mixer's does": (
                np.ptp(gamma_r.real) > 2 * IMPLAUSIBLE_RIPPLE
                or np.any(left > np.maximum(STANDARD_ERRORS / weight**0.5, LEAST_EFFECT))
            ),
            "it keeps a preferred axis after the correction": self._has_axis(),
            "it hardly turns about the centre": self.dc.error**2 > SLOW_SHARE * self.power,
        }
        reasons = ", and ".join(reason for reason, fails in tests.items() if fails)
        doubt = f"the signal may not be circular: {reasons}. Do not trust the imbalance: {ADVICE}"
        return [doubt] if reasons else []

    def _scaled(self, start: int, length: int) -> Samples:
        """Read without DC and at a power of 1, in single precision."""
        y = self._read(start, length)
        y = (y - np.asarray(self.dc.over(start, length), y.dtype)) * self.power**-0.5
        return y.astype(np.complex64, copy=False)

    def _allow_for_repeats(self, start: int, length: int) -> float:
        """From an excerpt, widen the DC offset's error, and give a factor on the variances."""
        fit, pairs = self._fit, self.size // 2
        weights, scores = (
            x.reshape(-1, pairs).sum(axis=0) for x in (fit.weights, fit.weights * self._residuals)
        )
        y = self._scaled(start, length)
        found = repetition(y, lambda f: self.response(f, fit.coefficients), weights, self._count)
        error = max(self.dc.error, self.dc.exposure * (found.centre_power * self.power) ** 0.5)
        self.dc = self.dc._replace(error=error)
        # A loop that is longer than the excerpt leaves the same residual in every pool.
        alike = np.sum(abs(scores) ** 2 / (weights + 1e-100)) / (np.count_nonzero(weights) + 1)
        factor = max(found.factor / fit.misfit[0], alike if alike > MARGIN else 1)
        has_lines = max(found.factor, factor) > 1 or fit.misfit[0] > MARGIN
        return float(factor * (MARGIN if has_lines else 1))

    def _clarity(self, kept: Any) -> float:
        """Return the image that the `kept` terms remove, in standard errors; (6) in the manual."""
        gamma_r, gradients = self._gamma_r(self._frequencies, kept)
        variances = np.sum(abs(self._deviations @ kept.T @ gradients) ** 2, axis=1)
        return (
            float(abs(gamma_r) ** 2 @ self._heard / (max(variances @ self._heard) + 1e-300)) ** 0.5
        )

    def _sums(self, first: int, end: int, gamma_r: complex) -> NDArray[np.float64]:
        from scipy.fft import fft

        hop, sums = self.size // 2, np.zeros((5, self.size // 2))
        window = (wideband.hann(self.size) / hop).astype(np.complex64)
        for start in range(first, end, PIECE // hop):
            y = self._scaled(start * hop, (min(PIECE // hop, end - start) + 1) * hop)
            y += np.complex64(gamma_r) * y.conj()
            frames = sliding_window_view(y, self.size)[::hop] * window
            sums += wideband.pair_sums(fft(frames, overwrite_x=True))
        return sums

    def _mean_gamma_r(self, frequencies: Any, powers: Any, kept: Any) -> Value:
        """Average the `kept` terms over the images of signals of these frequencies and powers."""
        (gamma_r, gradients), shares = self._gamma_r(frequencies, kept), powers / powers.sum()
        return Value(gamma_r @ shares, self._deviations @ kept.T @ (gradients @ shares))

    def _gamma_r(self, frequencies: Any, kept: Any) -> tuple[Any, Any]:
        """Return it at these frequencies' images, with its gradients `[coefficient, image]`."""
        gamma_r = wideband.gamma_r(kept @ self._fit.coefficients, -frequencies)
        even, constant, odd = wideband.basis(-frequencies)
        return self.turn * gamma_r, self.turn * (even + 1j * (constant + odd)) * (1 - gamma_r**2)

    def _has_axis(self) -> bool:
        moments = []
        for first, end in stretches(self._count):
            y = self._scaled(first, min(end - first, TESTED))
            z = y + self.gamma_r * y.conj()
            power = z.real**2 + z.imag**2
            moments.append([np.mean(z * z * power), np.mean(power**2)])
        axis, scale = np.transpose(moments)
        error = axis.std() / (STRETCHES - 1) ** 0.5
        return bool(
            abs(axis.mean()) > max(STANDARD_ERRORS * error, LEAST_EFFECT * scale.real.mean())
        )


def _with_image(sums: Any, gamma_r: complex) -> NDArray[np.float64]:
    """Return the Stokes parameters of `z`, from those of `z + gamma_r conj(z)`."""
    total, product, rho = sums[0], sums[1] + 1j * sums[2], abs(gamma_r) ** 2
    mixed = product - 2 * gamma_r * total + gamma_r**2 * product.conj()
    total = (1 + rho) * total - 2 * (product.conj() * gamma_r).real
    return np.stack([total, mixed.real, mixed.imag, (1 - rho) * sums[3]]) / (1 - rho) ** 2


def _deviations(
    fit: wideband.Fit, residuals: Any, pools: int, repeats: float
) -> NDArray[np.float64]:
    """Return the coefficients' deviations, from the `residuals` as `[2, stretch, pair]`."""
    own = np.linalg.inv(fit.root)
    weighted = (residuals * fit.weights).reshape(2, STRETCHES // pools, pools, -1)
    scores = np.einsum("xspf,xpfc->spc", weighted, fit.jacobian.reshape(2, pools, -1, len(own)))
    scatter = scores.reshape(STRETCHES, -1) @ own.T @ own
    return np.stack([np.pad(own * repeats**0.5, [(0, STRETCHES - len(own)), (0, 0)]), scatter])
