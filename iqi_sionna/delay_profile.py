"""Power delay profiles, and the standard ones by name."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._checks import finite, known_name, positive, whole
from iqi_sionna._profile_table import read_profile

MAX_PATHS = 256
MAX_DELAY_S = 1e-3

# Delays in ns and powers in dB, from ITU-R M.1225 and 3GPP TS 36.104.
STANDARD_PROFILES: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "itu-pa": ((0, 110, 190, 410), (0, -9.7, -19.2, -22.8)),
    "itu-pb": ((0, 200, 800, 1200, 2300, 3700), (0, -0.9, -4.9, -8, -7.8, -23.9)),
    "itu-va": ((0, 310, 710, 1090, 1730, 2510), (0, -1, -9, -10, -15, -20)),
    "itu-vb": ((0, 300, 8900, 12900, 17100, 20000), (-2.5, 0, -12.8, -10, -25.2, -16)),
    "epa": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "eva": (
        (0, 30, 150, 310, 370, 710, 1090, 1730, 2510),
        (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9),
    ),
    "etu": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}

# Every channel that has a name: ours, then Sionna's 3GPP TR 38.901 models.
CHANNEL_NAMES = (
    "rayleigh",
    *STANDARD_PROFILES,
    *(f"{family}-{letter}" for family in ("tdl", "cdl") for letter in "abcde"),
    "umi",
    "uma",
)


@dataclass(frozen=True)
class DelayProfile:
    """The paths of a channel.

    Args:
        delays: in seconds.
        powers_db: relative to each other.
        line_of_sight: the index of the one path that does not fade, if there is one. The others
            are Rayleigh, so a Rician tap is two paths of the same delay.

    >>> DelayProfile([0, 1e-6], [3, 3]).powers
    array([0.5, 0.5])
    """

    delays: tuple[float, ...]
    powers_db: tuple[float, ...]
    line_of_sight: int | None = None

    def __post_init__(self) -> None:
        delays = tuple(finite("a delay, in seconds,", d, 0, MAX_DELAY_S) for d in self.delays)
        powers = tuple(finite("a path power, in dB,", p, -300, 300) for p in self.powers_db)
        if len(delays) != len(powers):
            raise ValueError(f"got {len(delays)} delays but {len(powers)} powers")
        whole("the number of paths", len(delays), 1, MAX_PATHS)
        if self.line_of_sight is not None:
            index = whole("line_of_sight, a path's index,", self.line_of_sight, 0, len(delays) - 1)
            object.__setattr__(self, "line_of_sight", index)
        object.__setattr__(self, "delays", delays)
        object.__setattr__(self, "powers_db", powers)

    @classmethod
    def named(cls, name: str) -> Self:
        """`itu-pa`, `itu-pb`, `itu-va`, `itu-vb`, `epa`, `eva` or `etu`."""
        delays_ns, powers = STANDARD_PROFILES[known_name("profile", name, STANDARD_PROFILES)]
        return cls(tuple(delay / 1e9 for delay in delays_ns), powers)

    @classmethod
    def read_csv(cls, path: str | PathLike[str]) -> Self:
        """From a table that gives its units, such as `delay_ns,power_db`. See docs/profiles.md."""
        columns = read_profile(Path(path))
        try:
            return cls(*columns)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None

    @classmethod
    def equal_taps(cls, num_taps: int = 8, bandwidth: float = 5e6) -> Self:
        """Taps of equal power, one sample apart."""
        taps = range(whole("num_taps", num_taps, 1, MAX_PATHS))
        bandwidth = positive("bandwidth", bandwidth)
        return cls(tuple(tap / bandwidth for tap in taps), (0.0,) * num_taps)

    @property
    def powers(self) -> NDArray[np.float64]:
        """Linear path powers that sum to one."""
        linear = 10 ** (np.array(self.powers_db) / 10)
        return linear / linear.sum()


def channel_family(channel: str | DelayProfile) -> str:
    """`tdl`, `cdl`, `umi` or `uma` for Sionna's channels, and nothing for ours."""
    start = channel[:3] if isinstance(channel, str) else ""
    return start if start in ("tdl", "cdl", "umi", "uma") else ""
