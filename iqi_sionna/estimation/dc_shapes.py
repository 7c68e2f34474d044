"""Explains a signal's slow means by a few shapes: those of a DC offset, and tones near the centre.

This is (7) in the manual's "A mixer over the band". Time counts the means, and frequencies are in
turns over the whole recording.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import fft, next_fast_len
from scipy.linalg import solve_banded
from scipy.ndimage import uniform_filter1d

# The most shapes. More follow more changes of gain; fewer fit sooner.
MOST_SHAPES = 10
# The energy that a shape must explain, over what chance gives. Lower follows a weaker movement;
# higher takes less noise for one.
SIGNIFICANT = 25
# The same, over what the best jump that is left would explain.
RIVAL = 10
# Turns of the slowest tone, and of the fastest sway. A slower tone is a drift to all appearances.
SLOWEST_TONE, FASTEST_SWAY = 0.1, 4
# Turns on each side of the centre over which chance is measured. More give a steadier level;
# fewer see a narrower signal.
NEAR = 8
# Up to this many shapes are fitted again after each new one. More would take long for little.
MOST_REFITTED = 4


class Shape(NamedTuple):
    """A "jump" at `start` decays at `rate`. A "tone" or a "sway" makes `rate` turns."""

    kind: str
    rate: float
    start: float = 0

    def columns(self, count: int) -> NDArray[Any]:
        """Return the shape at `count` times, as one column or, for a sway, two."""
        t = np.arange(count)[:, None] - self.start
        if self.kind == "jump":
            # The share of each mean's Hann window that lies after the start.
            x = np.clip((t + 1) / 2, 0, 1)
            return np.exp(-self.rate * np.maximum(t, -1)) * (
                x - np.sin(2 * np.pi * x) / (2 * np.pi)
            )
        directions = [1] if self.kind == "tone" else [1, -1]
        return np.exp(2j * np.pi * self.rate / count * t * directions)


class Explained(NamedTuple):
    # The DC offset at each time, and the standard error of its mean.
    offset: NDArray[np.complex128]
    error: float
    moves: bool
    # The amplitude of each tone, by its turns.
    tones: dict[float, float]


class _Fit:
    """A weighted fit of a constant and `shapes`, in which noise gives `residual` a power of 1."""

    def __init__(self, means: Any, scale: Any, shapes: Sequence[Shape]) -> None:
        self.means, self.scale, self.shapes, self.count = means, scale, list(shapes), len(means)
        self.columns = [np.ones((self.count, 1)), *(x.columns(self.count) for x in shapes)]
        self.basis, self.upper = np.linalg.qr(np.hstack(self.columns) * scale[:, None])
        self.residual = self.unexplained(means * scale)

    def with_shapes(self, shapes: Sequence[Shape]) -> "_Fit":
        return _Fit(self.means, self.scale, shapes)

    def without(self, index: int) -> "_Fit":
        return self.with_shapes(self.shapes[:index] + self.shapes[index + 1 :])

    def unexplained(self, x: Any) -> Any:
        return x - self.basis @ (self.basis.conj().T @ x)

    def directions(self, shape: Shape) -> Any:
        """Return orthonormal columns for what `shape` adds."""
        new = self.unexplained(shape.columns(self.count) * self.scale[:, None])
        return new / (np.linalg.norm(new) + 1e-300) if new.shape[1] == 1 else np.linalg.qr(new)[0]

    def gain(self, shape: Shape) -> float:
        """Return the energy that `shape` would explain."""
        return float(np.sum(abs(self.residual.conj() @ self.directions(shape)) ** 2))

    def chance(self, direction: Any) -> float:
        """Return the energy that chance gives a unit vector, from the residual's density there."""
        power, width = abs(fft(self.residual)) ** 2 / self.count, NEAR + len(self.shapes)
        density = uniform_filter1d(power, 2 * width + 1, mode="wrap")
        # The fit has emptied one frequency for each column.
        density[np.r_[-width : width + 1]] *= (2 * width + 1) / max(
            2 * width + 1 - len(self.upper), 1
        )
        spectrum = abs(fft(direction)) ** 2 / self.count
        nearest = power[[-2, -1, 1, 2]].mean() * spectrum[0]
        return max(float(density @ spectrum), nearest / 2)

    def best(self) -> Shape:
        """Return the shape that explains most of the residual."""
        jump, tone = self.best_jump(), self._best_tone()
        if abs(tone.rate) < FASTEST_SWAY:
            sway = self._refined(
                lambda rate: Shape("sway", rate), abs(tone.rate), 0.5, SLOWEST_TONE
            )
            tone = sway if self.gain(tone) < 0.8 * self.gain(sway) else tone
        # Where both explain the same, as in a straight drift, it is the DC offset's.
        return tone if self.gain(tone) > self.gain(jump) + SIGNIFICANT / 4 else jump

    def _gains(self, correlate: Callable[[Any], Any], energy: Any) -> Any:
        """Return many shapes' gains, from their `energy` and their correlation with any rows."""
        found = abs(correlate(np.vstack([self.residual, self.basis.T]) * self.scale)) ** 2
        new = energy - found[1:].sum(axis=0)
        return found[0] / np.where(new > 1e-9 * energy, new, np.inf)

    def best_jump(self) -> Shape:
        best = []
        for rate in [0, *4.0 ** np.arange(np.log2(self.count) // 2) / self.count]:
            energy = _decaying_sums(self.scale**2, 2 * rate)
            gains = self._gains(partial(_decaying_sums, rate=rate), energy)
            # The last few means alone cannot tell a jump from the start of a signal.
            best.append((gains[:-2].max(), rate, int(gains[:-2].argmax())))
        gain, rate, first = max(best)
        jump = Shape("jump", rate, first - 0.5 if first else -1)
        if gain < SIGNIFICANT / 2:
            return jump
        if first:
            jump = self._refined(lambda x: Shape("jump", rate, x), jump.start, 1)
        if not rate:
            return jump
        # The slowest decay stands for a straight drift too.
        width = 5 if rate * self.count < 2 else 1.5
        return self._refined(lambda x: Shape("jump", np.exp(x), jump.start), np.log(rate), width)

    def _best_tone(self) -> Shape:
        size = next_fast_len(4 * self.count)
        gains = self._gains(lambda rows: fft(rows, size), np.sum(self.scale**2))
        turns = np.fft.fftfreq(size)[gains.argmax()] * self.count
        if gains.max() < SIGNIFICANT / 2:
            return Shape("tone", turns)
        return self._refined(
            lambda x: Shape("tone", np.sign(turns) * x), abs(turns), 0.25, SLOWEST_TONE
        )

    def _refined(
        self, shape: Callable[[float], Shape], near: float, width: float, least: float = -np.inf
    ) -> Shape:
        from scipy.optimize import minimize_scalar

        bounds = max(near - width, least), near + width
        found = minimize_scalar(
            lambda x: -self.gain(shape(x)), bounds=bounds, options={"xatol": 1e-4}
        )
        return shape(found.x)


def _decaying_sums(rows: Any, rate: float) -> Any:
    """Return the sums from each time on, with weights that decay at `rate`."""
    # This solves `sums[t] - exp(-rate) sums[t + 1] = rows[t]`. `lfilter` would do too, but
    # importing `scipy.signal` takes half as long as a whole `correct` of a short file.
    diagonals = np.outer([-np.exp(-rate), 1], np.ones(rows.shape[-1]))
    return solve_banded((0, 1), diagonals, rows.T, check_finite=False).T


def _grown(fit: _Fit) -> _Fit:
    """Add the best shape for as long as one is significant."""
    while len(fit.shapes) < min(MOST_SHAPES, fit.count // 6):
        shape = fit.best()
        if fit.gain(shape) < SIGNIFICANT:
            break
        # The first shapes were bent by those that were still missing: two steps pass for a decay.
        steps = [x._replace(rate=0) if x.start > 0 else x for x in fit.shapes]
        trials = [fit.with_shapes([*fit.shapes, shape])]
        if steps != fit.shapes:
            trials.append(fit.with_shapes([*steps, fit.with_shapes(steps).best()]))
        fit = min(trials, key=lambda trial: np.sum(abs(trial.residual) ** 2))
        if 2 <= len(fit.shapes) <= MOST_REFITTED:
            fit = _refitted(fit)
    return fit


def _refitted(fit: _Fit) -> _Fit:
    """Choose each shape anew, since it was chosen before the later ones were known."""
    for _ in range(len(fit.shapes)):
        oldest, rest = fit.shapes[0], fit.without(0)
        fit = rest.with_shapes([*rest.shapes, max(oldest, rest.best(), key=rest.gain)])
    return fit


def _pruned(fit: _Fit) -> _Fit:
    """Drop the shapes that a signal may have made."""
    while fit.shapes:
        rests = [fit.without(index) for index in range(len(fit.shapes))]
        # A signal that comes and goes near the centre offers many jumps, of which none stands out.
        rival = RIVAL * fit.gain(fit.best_jump()) / SIGNIFICANT
        ratios = []
        for rest, shape in zip(rests, fit.shapes, strict=True):
            least = 1 if shape.kind == "tone" else max(rival, 1)
            ratios.append(rest.gain(shape) / max(fit.chance(rest.directions(shape)[:, 0]), least))
        if min(ratios) > SIGNIFICANT:
            break
        fit = rests[int(np.argmin(ratios))]
    return fit


def explain(means: Any, variances: Any) -> Explained:
    """Explain evenly spaced means, given the variance that noise gives each."""
    fit = _pruned(_grown(_Fit(means, variances**-0.5, [])))
    columns, inverse = np.hstack(fit.columns), np.linalg.pinv(fit.upper) @ fit.basis.conj().T
    amplitudes = inverse @ (means * fit.scale)
    owners = [x for x, own in zip(fit.shapes, fit.columns[1:], strict=True) for _ in own.T]
    is_dc = np.array([True, *(x.kind != "tone" for x in owners)])
    # What each of the residuals adds to the offset's mean.
    shares = np.where(is_dc, columns.mean(axis=0), 0) @ inverse
    size = np.linalg.norm(shares)
    return Explained(
        columns @ np.where(is_dc, amplitudes, 0),
        float(size * fit.chance(shares.conj() / size) ** 0.5),
        bool(is_dc[1:].any()),
        {x.rate: abs(a) for x, a in zip(owners, amplitudes[1:], strict=True) if x.kind == "tone"},
    )
