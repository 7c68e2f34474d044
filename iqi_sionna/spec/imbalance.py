"""I/Q imbalance: its coefficients, its two dB conventions and its presets."""

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iqi_sionna._support.checks import finite, known_name, positive, whole
from iqi_sionna._support.warnings import warn
from iqi_sionna.estimation import wideband
from iqi_sionna.estimation.measured import Measured, read_measurement
from iqi_sionna.estimation.mixer_estimate import MixerEstimate

CONVENTIONS = ("datasheet", "paper")
# Amplitude in dB and phase in degrees, in the paper's convention.
PRESETS = {"none": (0.0, 0.0), "moderate": (0.5, 3.0), "severe": (1.0, 5.0)}
MAX_FILTER_TAPS = 64
# A measured mixer's filters have as few early taps as bring their image this close to the measured
# one, and at most this many. Closer takes more, which reach into the next symbol.
FILTER_TOLERANCE, MAX_EARLY_TAPS = 0.02, 4


@dataclass(frozen=True)
class Imbalance:
    """The widely linear map `x -> alpha x + beta conj(x)` of an I/Q mixer.

    `Imbalance()` is perfect hardware. `with_filters` makes it frequency-selective.

    Args:
        alpha, beta: the complex gains of the signal and of its image.
        i_filter, q_filter: real FIR taps of the two branches.
        skew: samples by which Q lags I, up to 0.5.
        early_taps: how many of both filters' taps come before lag 0.
        sample_rate: in Hz, that which a measured mixer's filters and skew hold for.

    >>> round(Imbalance.preset("severe").irr_db, 2)
    11.62
    >>> Imbalance.from_db(1.0, 5.0)
    <Imbalance: IRR 22.83 dB, 1 dB and 5 degrees (datasheet)>
    """

    alpha: complex = 1
    beta: complex = 0
    i_filter: tuple[float, ...] = (1.0,)
    q_filter: tuple[float, ...] = (1.0,)
    skew: float = 0.0
    early_taps: int = 0
    sample_rate: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            value = complex(getattr(self, name))
            if not cmath.isfinite(value):
                raise ValueError(f"{name} must be finite, got {value}")
            object.__setattr__(self, name, value)
        for name in ("i_filter", "q_filter"):
            taps = tuple(finite(f"a tap of {name}", tap) for tap in getattr(self, name))
            if not 1 <= len(taps) <= MAX_FILTER_TAPS:
                raise ValueError(f"{name} needs 1 to {MAX_FILTER_TAPS} taps, got {len(taps)}")
            object.__setattr__(self, name, taps)
        object.__setattr__(self, "skew", finite("skew, in samples,", self.skew, -0.5, 0.5))
        whole("early_taps", self.early_taps, 0, len(self.i_filter) - 1)
        alpha, beta = self.response(np.linspace(-0.5, 0.5, 257))
        if np.any(np.abs(beta) >= np.abs(alpha) * (1 - 1e-9)):
            raise ValueError(
                "this imbalance cannot be inverted: its image is as strong as its signal "
                "(|beta| must be below |alpha| at every frequency)"
            )

    def __repr__(self) -> str:
        if self == Imbalance():
            return "<Imbalance: none>"
        amplitude, phase = (round(x, 2) + 0.0 for x in self.to_db())
        mixer = f"{amplitude:g} dB and {phase:g} degrees (datasheet)"
        filters = ", with filters" if self.is_selective else ""
        return f"<Imbalance: IRR {self.irr_db:.2f} dB, {mixer}{filters}>"

    @classmethod
    def from_db(cls, amplitude_db: float, phase_deg: float, convention: str = "datasheet") -> Self:
        """Make it from an amplitude and a phase error, in the `datasheet` or `paper` convention."""
        amplitude_db = finite("amplitude_db", amplitude_db, -100, 100)
        half_phase = math.radians(finite("phase_deg", phase_deg, -180, 180)) / 2
        if known_name("convention", convention, CONVENTIONS) == "datasheet":
            i = 10 ** (amplitude_db / 40) * cmath.exp(-1j * half_phase)
            return cls((i + 1 / i) / 2, (i - 1 / i) / 2)
        g = 10 ** (amplitude_db / 10) - 1
        cos, sin = math.cos(half_phase), math.sin(half_phase)
        return cls(complex(cos, g * sin), complex(g * cos, -sin))

    @classmethod
    def from_irr(cls, irr_db: float, angle_deg: float = 0.0) -> Self:
        """Make it from an IRR and the angle of `beta / alpha`, with unit power gain."""
        if irr_db == math.inf:
            return cls()
        ratio = 10 ** (-positive("irr_db", irr_db) / 20)
        alpha = 1 / math.hypot(1, ratio)
        return cls(alpha, cmath.rect(alpha * ratio, math.radians(finite("angle_deg", angle_deg))))

    @classmethod
    def preset(cls, name: str) -> Self:
        """Return the preset `none`, `moderate` (IRR 18.08 dB) or `severe` (11.62 dB)."""
        return cls.from_db(*PRESETS[known_name("imbalance preset", name, PRESETS)], "paper")

    @classmethod
    def estimate(cls, samples: ArrayLike, convention: str = "datasheet") -> Self:
        """The RX mixer that complex `samples` of noise or an off-centre signal have passed.

        It is flat: the mean under the signal's image. `to_db(convention)` gives its amplitude and
        phase. DC does not matter. A signal that is not circular gets a warning, or an error if it
        is as good as real.

        >>> noise = np.random.default_rng(1).normal(size=(100_000, 2)) @ [1, 1j]
        >>> round(Imbalance.estimate(noise + 0.1 * noise.conj()).irr_db)
        20
        """
        values = np.squeeze(samples)
        if values.dtype.kind != "c" or values.ndim != 1:
            raise ValueError(
                f"samples must be one row of complex I/Q, got {values.dtype} {list(values.shape)}. "
                "A real signal is not circular"
            )
        is_finite = np.isfinite(values)
        if not is_finite.all():
            warn(f"{np.sum(~is_finite)} samples are NaN or infinite, and were left out")
            values = values[is_finite]

        def read(start: int, length: int) -> NDArray[np.complex128]:
            return values[start : start + length].astype(complex)

        try:
            found = MixerEstimate(read, len(values))
        except ValueError as error:
            raise ValueError(f"samples: {error}") from None
        for message in found.doubts():
            warn(message)
        return cls.from_db(*rx_mixer_db(found.gamma_r, convention), convention)

    @classmethod
    def from_measurement(cls, measurement: str | PathLike[str] | Mapping[str, Any]) -> Self:
        """The RX mixer that `measure` found, with its filters and skew; from its result or file.

        It warns of what the measurement doubted or could not see.

        >>> from iqi_sionna.recordings import measure
        >>> chirp = np.exp(1j * np.pi * 0.45 * np.arange(50_000) ** 2 / 50_000)
        >>> noise = np.random.default_rng(1).normal(size=(50_000, 2)) @ [0.01, 0.01j]
        >>> np.save("sweep.npy", chirp + 0.1 * chirp.conj() + noise)
        >>> round(Imbalance.from_measurement(measure("sweep.npy")).irr_db)
        20
        """
        found = read_for_simulation(measurement)
        return cls(**vars(measured_mixer(found.coefficients, found.sample_rate)))

    def with_filters(
        self,
        i_filter: Sequence[float] = (1.0,),
        q_filter: Sequence[float] = (1.0,),
        skew: float = 0.0,
    ) -> Self:
        """The same mixer behind a real FIR filter in each branch, Q lagging I by `skew` samples."""
        filters: Any = {"i_filter": tuple(i_filter), "q_filter": tuple(q_filter), "skew": skew}
        return replace(self, **filters, early_taps=0, sample_rate=None)

    def to_db(self, convention: str = "datasheet") -> tuple[float, float]:
        """The mixer's amplitude (dB) and phase (degrees), ignoring any common complex gain."""
        ratio = self.gamma_t
        if known_name("convention", convention, CONVENTIONS) == "datasheet":
            i_over_q = (1 + ratio) / (1 - ratio)
            return 20 * math.log10(abs(i_over_q)), -math.degrees(cmath.phase(i_over_q))
        # With t = tan(phase / 2), ratio = (g - jt) / (1 + jgt), a quadratic in the product gt.
        x, y = ratio.real, ratio.imag
        linear = 1 + x * x - y * y
        gt = -2 * x * y / (linear + math.hypot(linear, 2 * x * y))
        return 10 * math.log10(1 + x - y * gt), math.degrees(2 * math.atan(-y - x * gt))

    @property
    def rho(self) -> float:
        """The mixer's image power over its signal power."""
        return abs(self.gamma_t) ** 2

    @property
    def irr_db(self) -> float:
        """The image rejection ratio; over the whole band if frequency-selective."""
        alpha, beta = self.response((np.arange(256) + 0.5) / 256 - 0.5)
        image = np.sum(np.abs(beta) ** 2)
        return 10 * math.log10(np.sum(np.abs(alpha) ** 2) / image) if image else math.inf

    @property
    def gamma_t(self) -> complex:
        """Sending `x - gamma_t conj(x)` cancels this mixer's image at a transmitter."""
        return self.beta / self.alpha

    @property
    def gamma_r(self) -> complex:
        """Taking `z + gamma_r conj(z)` cancels this mixer's image at a receiver."""
        return -self.beta / self.alpha.conjugate()

    @property
    def is_selective(self) -> bool:
        """Whether filters or skew make it depend on frequency."""
        return (self.i_filter, self.q_filter, self.skew) != ((1.0,), (1.0,), 0.0)

    def branch_response(self, frequencies: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
        """The direct and image gains of the filters alone, at frequencies in cycles per sample."""
        angle = -2j * np.pi * np.asarray(frequencies, float)
        i = np.polyval(self.i_filter[::-1], np.exp(angle)) * np.exp(-angle * self.skew / 2)
        q = np.polyval(self.q_filter[::-1], np.exp(angle)) * np.exp(angle * self.skew / 2)
        advance = np.exp(-angle * self.early_taps)
        return advance * (i + q) / 2, advance * (i - q) / 2

    def response(self, frequencies: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
        """`alpha(f)` and `beta(f)` of filters and mixer, at frequencies in cycles per sample."""
        direct, image = self.branch_response(frequencies)
        return self.alpha * direct + self.beta * image, self.alpha * image + self.beta * direct

    def get_config(self) -> dict[str, Any]:
        """Plain JSON values, as stored in `.keras` files."""
        return {
            "alpha": [self.alpha.real, self.alpha.imag],
            "beta": [self.beta.real, self.beta.imag],
            "i_filter": list(self.i_filter),
            "q_filter": list(self.q_filter),
            "skew": self.skew,
            "early_taps": self.early_taps,
            "sample_rate": self.sample_rate,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        """The inverse of `get_config`."""
        gains: Any = {name: complex(*config[name]) for name in ("alpha", "beta")}
        return cls(**config | gains)


def read_for_simulation(measurement: str | PathLike[str] | Mapping[str, Any]) -> Measured:
    """Read a measurement, and warn of whatever a simulation should know."""
    found = read_measurement(measurement)
    for message in found.warnings + found.gaps:
        warn(message)
    return found


def measured_mixer(coefficients: Sequence[float], sample_rate: float | None = None) -> Imbalance:
    """Return the RX mixer that `wideband.gamma_r` corrects. Only its branches' ratio is known."""
    f = np.linspace(0, 0.5, 129)
    up, down = wideband.gamma_r(coefficients, f), wideband.gamma_r(coefficients, -f)
    mixer = Imbalance.from_db(*rx_mixer_db(up[0], "datasheet"))
    if not any(coefficients[2:]):
        return mixer
    alpha, beta = mixer.alpha, mixer.beta
    # The filters' image over their direct gain, which real filters conjugate at the mirror.
    t = [-(beta + g * alpha.conjugate()) / (alpha + g * beta.conjugate()) for g in (up, down)]
    q_over_i = 4 / (2 + t[0] + t[1].conj()) - 1
    # Real taps have no phase at the band's edge, so what is there is the skew.
    skew = float(-np.unwrap(np.angle(q_over_i))[-1] / np.pi)
    taps = np.fft.irfft(q_over_i * np.exp(2j * np.pi * f * skew))
    image = np.mean(np.abs([up, down]) ** 2)
    for early in range(MAX_EARLY_TAPS + 1):
        lags = np.arange(-early, MAX_EARLY_TAPS + 1)
        # An error in the ratio makes an image of half its size.
        if np.sum(np.delete(taps, lags) ** 2) / 4 < FILTER_TOLERANCE**2 * image:
            break
    q_filter = np.trim_zeros(taps[lags].round(6), "b").tolist()
    return Imbalance(alpha, beta, (0.0,) * early + (1.0,), q_filter, skew, early, sample_rate)


def rx_mixer_db(gamma_r: complex, convention: str) -> tuple[float, float]:
    """The amplitude (dB) and phase (degrees) of the RX mixer whose image `gamma_r` cancels.

    A recording does not show the phase of `alpha`, so it is taken as the convention has it.
    """
    # gamma_t = -gamma_r conj(alpha) / alpha, and alpha's phase is small and follows from gamma_t.
    turn = 1 + 0j
    for _ in range(30):
        figures = Imbalance(1, -gamma_r * turn).to_db(convention)
        alpha = Imbalance.from_db(*figures, convention).alpha
        turn, before = (turn + alpha.conjugate() / alpha) / 2, turn
        turn /= abs(turn)
        if abs(turn - before) < 1e-9:
            break
    return figures
