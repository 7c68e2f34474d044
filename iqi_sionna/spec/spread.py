"""How a population of mixers scatters about one, and the numbered devices drawn from it."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from iqi_sionna._support.checks import finite, known_name, whole
from iqi_sionna._support.limits import MAX_DEVICE
from iqi_sionna._support.text import plain_number
from iqi_sionna.spec.imbalance import CONVENTIONS, Imbalance

# Errors are cut at this many standard deviations, which one in 500 million passes. More would
# refuse narrower spreads.
REACH = 6.0
# Errors of amplitude and phase, in standard deviations, each with its weight in a mean over the
# population. These are Gauss and Hermite's three nodes for either.
_NODES = {-(3**0.5): 1 / 6, 0.0: 2 / 3, 3**0.5: 1 / 6}
POPULATION = {(a, b): _NODES[a] * _NODES[b] for a, b in itertools.product(_NODES, _NODES)}


class Spread(NamedTuple):
    """The standard deviations of Gaussian errors in a mixer's amplitude and phase."""

    amplitude_db: float
    phase_deg: float
    convention: str = "datasheet"

    def check_about(self, name: str, mixers: Sequence[Imbalance]) -> None:
        """Refuse one that can reach a mixer whose image is as strong as its signal."""
        ends = -REACH, REACH
        for mixer, amplitude, phase in itertools.product(mixers, ends, ends):
            try:
                self.moved(mixer, amplitude, phase)
            except ValueError:
                raise ValueError(
                    f"{name}: {self.amplitude_db:g} dB and {self.phase_deg:g} degrees is too wide. "
                    f"Within {REACH:g} standard deviations it reaches an impossible mixer, whose "
                    "image is as strong as its signal"
                ) from None

    def moved(self, mixer: Imbalance, amplitude: float, phase: float) -> Imbalance:
        """`mixer` with errors of so many standard deviations. Its common gain and filters stay."""
        figures = np.array(mixer.to_db(self.convention))
        errors = np.array([amplitude * self.amplitude_db, phase * self.phase_deg])
        before, after = (
            Imbalance.from_db(x[0], x[1], self.convention) for x in (figures, figures + errors)
        )
        gain = mixer.alpha / before.alpha
        return replace(mixer, alpha=gain * after.alpha, beta=gain * after.beta)


SpreadLike = Spread | str | Sequence[Any] | None


def read_spread(name: str, value: SpreadLike, convention: str = "datasheet") -> Spread | None:
    """From `"dB,degrees"` or `(dB, degrees)`, which a convention's name may follow."""
    if value is None:
        return None
    given: Any = value.split(",") if isinstance(value, str) else value
    try:
        amplitude, phase, *rest = given
        numbers = [float(plain_number(x)) if isinstance(x, str) else x for x in (amplitude, phase)]
        (chosen,) = rest or [convention]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be two standard deviations, dB,degrees, such as 0.2,1; got {value!r}"
        ) from None
    amplitude, phase = (finite(f"{name}, a standard deviation,", x, 0) for x in numbers)
    return Spread(amplitude, phase, known_name("convention", chosen, CONVENTIONS))


def device_mixers(
    device: int, is_rx: bool, mixers: Sequence[Imbalance], spread: Spread, antennas: int
) -> tuple[Imbalance, ...]:
    """One end of the device with this number, which is its seed: a mixer for each antenna."""
    # Unlike NumPy's newer generators, this one keeps its numbers in every release.
    rng = np.random.RandomState([whole("device", device, 0, MAX_DEVICE), is_rx])
    errors = rng.standard_normal((antennas, 2)).clip(-REACH, REACH)
    return tuple(spread.moved(x, *error) for x, error in zip(itertools.cycle(mixers), errors))
