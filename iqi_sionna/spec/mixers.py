"""The mixers at one end of a link, as the settings `tx_iqi` and `rx_iqi` hold them."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import ConfigDict, RootModel

from iqi_sionna._support.checks import finite, positive
from iqi_sionna.estimation.wideband import PRIOR
from iqi_sionna.spec.imbalance import Imbalance, measured_mixer

MIXER_SETTINGS = ("tx_iqi", "rx_iqi")
# Fitting the filters is slow, and every point of a sweep asks for them.
_fitted = cache(measured_mixer)


@dataclass(frozen=True)
class MeasuredMixer:
    """A mixer that `measure` has found."""

    # The coefficients of `wideband.gamma_r`, without the zeros at their end.
    measured: tuple[float, ...]
    # It serves a warning and changes no count, so it does not make this another mixer.
    sample_rate: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.measured, list | tuple) or len(self.measured) > len(PRIOR):
            raise ValueError(f"measured must be a list of at most {len(PRIOR)} numbers")
        coefficients = [finite("measured", value, -10, 10) for value in self.measured]
        while coefficients and not coefficients[-1]:
            coefficients.pop()
        object.__setattr__(self, "measured", tuple(coefficients))
        if self.sample_rate is not None:
            positive("sample_rate", self.sample_rate)

    @property
    def imbalance(self) -> Imbalance:
        zeros = (0.0,) * (len(PRIOR) - len(self.measured))
        return _fitted(self.measured + zeros, self.sample_rate)


# A preset's name, an amplitude in dB with a phase in degrees, or a measurement.
Mixer = str | tuple[float, float] | MeasuredMixer


class Mixers(RootModel[tuple[Mixer, ...]]):
    """One mixer for all the antennas of an end, or one for each.

    >>> print(Mixers(("severe", (1, 5), MeasuredMixer((0.01, -0.02, 0)))))
    severe/1,5/measured 0.01 -0.02
    """

    model_config = ConfigDict(frozen=True)

    def __str__(self) -> str:
        return "/".join(map(_text, self.root))

    @property
    def has_decibels(self) -> bool:
        """Whether any is given as an amplitude and a phase."""
        return any(isinstance(mixer, tuple) for mixer in self.root)

    def imbalances(self, convention: str) -> tuple[Imbalance, ...]:
        """Return the imbalance of each. Only an amplitude with a phase follows the `convention`."""
        return tuple(_imbalance(mixer, convention) for mixer in self.root)

    def stored(self) -> Any:
        """Return the JSON value that results hold. It is text, unless a mixer is measured.

        >>> Mixers(("severe", MeasuredMixer((0.01, -0.02), sample_rate=5e6))).stored()
        ['severe', {'measured': [0.01, -0.02]}]
        """
        if not any(isinstance(mixer, MeasuredMixer) for mixer in self.root):
            return str(self)
        values = [
            {"measured": list(mixer.measured)} if isinstance(mixer, MeasuredMixer) else _text(mixer)
            for mixer in self.root
        ]
        return values[0] if len(values) == 1 else values


def _text(mixer: Mixer) -> str:
    if isinstance(mixer, MeasuredMixer):
        return " ".join(["measured", *map(str, mixer.measured)])
    return mixer if isinstance(mixer, str) else f"{mixer[0]:.15g},{mixer[1]:.15g}"


def _imbalance(mixer: Mixer, convention: str) -> Imbalance:
    if isinstance(mixer, MeasuredMixer):
        return mixer.imbalance
    if isinstance(mixer, str):
        return Imbalance.preset(mixer)
    return Imbalance.from_db(*mixer, convention)
