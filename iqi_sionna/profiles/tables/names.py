"""What the words of a header mean."""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache

MU = "\N{GREEK SMALL LETTER MU}"

PER_SECOND = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e3),
    **dict.fromkeys(("us", f"{MU}s", "usec", f"{MU}sec", "microsecond", "microseconds"), 1e6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e9),
    **dict.fromkeys(("ps", "psec", "picosecond", "picoseconds"), 1e12),
}
DECIBELS = {"db", "dbm", "dbw", "dbc", "dbr"}
LINEAR = {"linear", "lin", "fraction", "fractional", "mw", "w"}
UNITS = {*PER_SECOND, *DECIBELS, *LINEAR, "hz"}

POWER = {"power", "powers", "pwr", "pdp"}
GAIN = {"gain", "gains"}
LOSS = {"loss", "losses", "attenuation", "attenuations", "atten", "att"}
AMPLITUDE = {"amplitude", "amplitudes", "magnitude", "magnitudes", "amp", "ampl", "mag"}
INDEX = {"tap", "taps", "path", "paths", "cluster", "ray", "no", "nr", "number", "index", "id"}
RICE = {"rice", "rician", "ricean"}
SIGHT = {"los", "sight", "specular"}

_DELAY = {"delay", "delays", "tau", "\N{GREEK SMALL LETTER TAU}"}
# These are found inside a longer name too, such as AveragePathGains.
_STEMS = re.compile(
    r"(delays?|powers?|gains?|loss(?:es)?(?!y|less)|attenuations?|amplitudes?|factors?"
    r"|ric[ei]an|sight|(?:(?<=^is)|(?<=^has))n?los|^n?los(?=flag|path|ind|tap))"
)


class Role(Enum):
    DELAY = auto()
    POWER = auto()
    K_FACTOR = auto()
    SIGHT = auto()
    FADING = auto()
    INDEX = auto()
    OTHER = auto()


MEASURED = (Role.DELAY, Role.POWER, Role.K_FACTOR)


@lru_cache(maxsize=4096)
def words(text: str) -> frozenset[str]:
    plain = unicodedata.normalize("NFKC", text).lower().replace(f"{MU} s", f"{MU}s")
    plain = re.sub(r"\bd b\b", "db", plain).replace("l.o.s", "los")
    return frozenset(re.findall(r"[^\W\d_]+", _STEMS.sub(r" \1 ", plain)))


@lru_cache(maxsize=4096)
def role(name: str) -> Role:
    said = words(name)
    is_delay = bool(said & _DELAY)
    is_power = bool(said & (POWER | GAIN | LOSS | AMPLITUDE))
    if (is_delay and is_power) or "spread" in said:
        return Role.OTHER
    if is_delay:
        return Role.DELAY
    if is_power or (said & {"p", "level", "strength"} and said & DECIBELS):
        return Role.POWER
    if _is_k_factor(said):
        return Role.K_FACTOR
    if said & (SIGHT | RICE | {"nlos"}) and not said & {"aoa", "aod", "angle", "doppler"}:
        return Role.SIGHT
    if said - INDEX - {"is"} in ({"direct"}, {"rayleigh"}):
        return Role.SIGHT
    if said & {"fading", "distribution", "spectrum", "doppler"}:
        return Role.FADING
    if (said and said <= INDEX | {"k"}) or name == "#":
        return Role.INDEX
    return Role.OTHER


def _is_k_factor(said: frozenset[str]) -> bool:
    if said & {"factor", "factors", "fact"}:
        return bool(said & (RICE | {"k"}))
    # "Tap k" and "phase_k" have a k for an index.
    is_subscript = said & (INDEX | {"phase", "angle"}) and not said & (DECIBELS | LINEAR | RICE)
    return bool(said & {"k", "kdb", "kf"}) and not is_subscript


def names_both(names: list[str]) -> bool:
    """Whether `names` has a delay and a power."""
    return {Role.DELAY, Role.POWER} <= {role(name) for name in set(names)}


def mentions_delay(text: str) -> bool:
    return bool(words(text) & _DELAY)


def is_unit(text: str) -> bool:
    return bool(words(text) & UNITS) and words(text) <= UNITS | {"in"} and not has_digit(text)


def has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))
