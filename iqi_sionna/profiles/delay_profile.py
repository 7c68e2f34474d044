"""Power delay profiles, and the standard ones by name."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from iqi_sionna._support.checks import finite, known_name, positive, whole
from iqi_sionna.profiles.tables import read_profile

MAX_PATHS = 256
MAX_DELAY_S = 1e-3

# Delays in ns and powers in dB, from ITU-R M.1225, and 3GPP TS 36.104 and TS 38.104.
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
    "tdl-a30": (
        (0, 10, 15, 20, 25, 50, 65, 75, 105, 135, 150, 290),
        (-15.5, 0, -5.1, -5.1, -9.6, -8.2, -13.1, -11.5, -11, -16.2, -16.6, -26.2),
    ),
    "tdl-b100": (
        (0, 10, 20, 30, 35, 45, 55, 120, 170, 245, 330, 480),
        (0, -2.2, -0.6, -0.6, -0.3, -1.2, -5.9, -2.2, -0.8, -6.3, -7.5, -7.1),
    ),
    "tdl-c300": (
        (0, 65, 70, 190, 195, 200, 240, 325, 520, 1045, 1510, 2595),
        (-6.9, 0, -7.7, -2.5, -2.4, -9.9, -8, -6.6, -7.1, -13, -14.2, -16),
    ),
}

# Every channel that has a name: ours, then the models of 3GPP TR 38.901.
CHANNEL_NAMES = (
    "rayleigh",
    "awgn",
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
        """`itu-pa` to `itu-vb`, `epa`, `eva`, `etu`, `tdl-a30`, `tdl-b100` or `tdl-c300`."""
        delays_ns, powers = STANDARD_PROFILES[known_name("profile", name, STANDARD_PROFILES)]
        return cls(tuple(delay / 1e9 for delay in delays_ns), powers)

    @classmethod
    def read_csv(cls, path: str | PathLike[str]) -> Self:
        """From a table that gives its units, as in `delay_ns,power_db`: see "Profile tables"."""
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

    def with_k_factor(self, k_factor_db: float) -> Self:
        """With a line of sight this far above all the scattered power together.

        It arrives with the first path, unless the profile has one already.

        >>> DelayProfile([0, 1e-6], [0, 0]).with_k_factor(10 * np.log10(8)).powers.round(3).tolist()
        [0.056, 0.056, 0.889]
        """
        delays, powers, index = list(self.delays), list(self.powers_db), self.line_of_sight
        scattered = sum(10 ** (db / 10) for i, db in enumerate(powers) if i != index)
        if not scattered:
            raise ValueError("k_factor_db: the profile has no scattered path to set it against")
        if index is None:
            delays, powers, index = [*delays, min(delays)], [*powers, 0.0], len(delays)
        powers[index] = finite("k_factor_db", k_factor_db, -100, 100) + 10 * np.log10(scattered)
        return type(self)(tuple(delays), tuple(powers), index)

    @property
    def powers(self) -> NDArray[np.float64]:
        """Linear path powers that sum to one."""
        linear = 10 ** (np.array(self.powers_db) / 10)
        return linear / linear.sum()


def channel_family(channel: str | DelayProfile) -> str:
    """Return `tdl`, `cdl`, `umi` or `uma` for a model of TR 38.901, and nothing for another."""
    start = channel[:3] if isinstance(channel, str) and channel not in STANDARD_PROFILES else ""
    return start if start in ("tdl", "cdl", "umi", "uma") else ""
