"""The parts of a link's description: its channel, mixers and receiver."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from numbers import Number
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.limits import DEFAULT_DELAY_SPREAD_NS
from iqi_sionna.profiles.delay_profile import DelayProfile, channel_family
from iqi_sionna.profiles.tdl import tdl_profile
from iqi_sionna.spec.imbalance import Imbalance
from iqi_sionna.spec.receivers import Receiver
from iqi_sionna.spec.spread import POPULATION, Spread

RAYLEIGH_TAPS = 8


@dataclass(frozen=True, eq=False)
class Frozen:
    """Any `value` as a key. Plain data compare by value, and a layer or function by identity."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and _key(self.value) == _key(other.value)

    def __hash__(self) -> int:
        return hash(_key(self.value))


def _key(value: Any) -> Hashable:
    if isinstance(value, Mapping):
        return frozenset((name, _key(each)) for name, each in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    return repr(value) if isinstance(value, Number | str) else id(value)


def name_of(part: Any) -> str:
    """Return the name by which messages and files call a custom part."""
    return getattr(part, "__name__", type(part).__name__)


@dataclass(frozen=True)
class ChannelSpec:
    """The arguments of `make_channel`, or in place of a name a custom model."""

    name: str | DelayProfile | Frozen
    speed_kmh: float = 0.0
    carrier_frequency: float = 2.5e9
    # A custom model has 0 until it has been surveyed.
    num_rx_ant: int = 0
    delay_spread: float = DEFAULT_DELAY_SPREAD_NS / 1e9
    antenna_correlation: float = 0.0
    k_factor_db: float | None = None
    normalization: str = "auto"
    # The model that these describe, if it exists already.
    model: Any = field(default=None, compare=False)

    @property
    def family(self) -> str:
        """`tdl`, `cdl`, `umi` or `uma` for a model of TR 38.901, `custom`, or else nothing."""
        return "custom" if isinstance(self.name, Frozen) else channel_family(self.name)

    @property
    def has_profile(self) -> bool:
        """Whether it is a `TappedDelayLine`."""
        return self.family in ("", "tdl") and self.name != "awgn"

    @property
    def is_stationary(self) -> bool:
        """Whether it is a named model that draws each frame alike, and keeps no state."""
        return self.family in ("", "tdl", "cdl")

    @property
    def has_independent_paths(self) -> bool:
        """Whether it is one whose antennas fade independently too, as deep fades need."""
        return self.has_profile and not self.antenna_correlation

    def profile(self, bandwidth: float) -> DelayProfile:
        """Return the paths of a channel that `has_profile`, on a grid of this bandwidth."""
        if isinstance(self.name, DelayProfile):
            profile = self.name
        elif self.name == "rayleigh":
            profile = DelayProfile.equal_taps(RAYLEIGH_TAPS, bandwidth)
        elif self.family:
            profile = tdl_profile(str(self.name), self.delay_spread)
        else:
            profile = DelayProfile.named(str(self.name))
        return profile if self.k_factor_db is None else profile.with_k_factor(self.k_factor_db)


@dataclass(frozen=True)
class MixerSpec:
    """`tx_iqi`, `rx_iqi` or `predistorter`, with one imbalance for all antennas or one for each."""

    name: str
    imbalances: tuple[Imbalance, ...]
    precision: str = "single"
    # The layer, if the user gave one.
    custom: Frozen | None = None
    # With this, each frame and antenna has a mixer of its own.
    spread: Spread | None = None

    def power_gain(self, frequencies: NDArray[Any]) -> float:
        """Return the mean gain in power, of signal and image, at these cycles per sample."""

        def gain(mixer: Imbalance) -> float:
            return float(np.mean(np.sum(np.abs(mixer.response(frequencies)) ** 2, axis=0)))

        def mean_gain(mixer: Imbalance) -> float:
            if not self.spread:
                return gain(mixer)
            return sum(w * gain(self.spread.moved(mixer, *x)) for x, w in POPULATION.items())

        return sum(map(mean_gain, self.imbalances)) / len(self.imbalances)


@dataclass(frozen=True)
class ReceiverSpec:
    """A receiver with a `name`, or else a `custom` layer or function."""

    name: str
    kind: Receiver = field(compare=False)
    # A name may be registered anew, so the function behind it is a part of the key.
    custom: Frozen | None
    options: Frozen
