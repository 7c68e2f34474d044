"""The short notations that flags and experiment files share."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from iqi_sionna._support.checks import suggestion
from iqi_sionna._support.limits import MAX_SWEEP_VALUES
from iqi_sionna._support.text import plain_number
from iqi_sionna.estimation.wideband import PRIOR
from iqi_sionna.spec.imbalance import PRESETS, Imbalance, measured_mixer, read_for_simulation
from iqi_sionna.spec.spread import read_spread

# It starts the text of a measured mixer, and `measure`'s coefficients follow, without last zeros.
MEASURED = "measured"
# Then comes its sample rate, if it has filters. That changes no count, so results leave it out.
_RATE = r" at ([\d.e+]+) Hz"
_WITH_UNIT = re.compile(r"[-+]?\d[\d.:+-]*\s*([^\W\d_]{2,}|[^\W\d_]+/[^\W\d_]+|[%°])")
# Among the antennas' values, a path runs from what is no other value to its suffix.
_MEASUREMENT = re.compile(
    rf"((?:^|/)(?:\s*(?:{'|'.join(PRESETS)}|[-+\d. ]+,[-+\d. ]+)\s*/)*)(.+?\.json)\s*(?=/|$)", re.I
)


def parse_numbers(value: Any) -> list[float]:
    """From a number, a list, `20,30`, or the inclusive range `0:5:40`.

    >>> parse_numbers("0:0.1:0.3,7")
    [0.0, 0.1, 0.2, 0.3, 7.0]
    >>> parse_numbers("0,8; 4")
    [0.8, 4.0]
    """
    if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str):
        items = [str(item) for item in value[: MAX_SWEEP_VALUES + 1]]
    elif ";" in str(value):
        items = str(value).replace(",", ".").split(";")
    else:
        items = str(value).split(",")
    numbers: list[float] = []
    for item in items:
        numbers += _expand(item)
        if len(numbers) > MAX_SWEEP_VALUES:
            raise ValueError(f"it has more values than the limit of {MAX_SWEEP_VALUES}")
    if not numbers:
        raise ValueError("it needs at least one value")
    return numbers


def _expand(item: str) -> list[float]:
    try:
        parts = [Decimal(plain_number(part)) for part in item.split(":")]
    except InvalidOperation:
        parts = []
    if len(parts) not in (1, 3) or not all(p.is_finite() and math.isfinite(p) for p in parts):
        if found := _WITH_UNIT.fullmatch(item.strip()):
            raise ValueError(
                f"give a bare number, without {found[1]!r}: the unit is the one in the setting's "
                f"name, or in its help. Got {item!r}"
            )
        example = "20,30 or start:step:stop"
        if "/" in item:
            example = "0.5 for 1/2"
            with suppress(ValueError, ArithmeticError):
                example = f"{float(Fraction(item[:40])):.10g} for {item.strip()}"
        raise ValueError(f"expected finite numbers, as in {example}, got {item!r}")
    if len(parts) == 1:
        return [float(parts[0])]
    start, step, stop = parts
    if not float(step) or (steps := (stop - start) / step) < 0:
        raise ValueError(f"the range {item!r} never reaches its end: write start:step:stop")
    if 0 < steps < 1:
        raise ValueError(
            f"the range {item!r} steps past its end: the order is start:step:stop. "
            f"Did you mean {start}:{stop}:{step}?"
        )
    count = int(min(steps, Decimal(MAX_SWEEP_VALUES))) + 1
    return [float(start + index * step) for index in range(count)]


def read_measurements(value: Any, folder: Path = Path(), key: str = "") -> Any:
    """Tables of settings, with each measured mixer's values in place of its `.json` file."""

    def values(found: re.Match[str]) -> str:
        mixer = read_for_simulation(folder / found[2].strip())
        coefficients = np.trim_zeros(mixer.coefficients, "b")
        has_rate = mixer.sample_rate and len(coefficients) > 2
        rate = f" at {mixer.sample_rate:.10g} Hz" if has_rate else ""
        return found[1] + " ".join([MEASURED, *map(str, coefficients)]) + rate

    if isinstance(value, Mapping):
        return {name: read_measurements(item, folder, name) for name, item in value.items()}
    if isinstance(value, list):
        return [read_measurements(item, folder, key) for item in value]
    if key in ("tx_iqi", "rx_iqi") and isinstance(value, str | Path) and len(str(value)) < 10_000:
        return _MEASUREMENT.sub(values, str(value))
    return value


def imbalance_text(value: Any) -> str:
    """One spelling of a preset, `dB,degrees` or measured values, with `/` between antennas.

    >>> imbalance_text(["Severe", [1, 5.0]])
    'severe/1,5'
    """
    if isinstance(value, list | tuple) and any(isinstance(v, str | list | tuple) for v in value):
        return "/".join(map(imbalance_text, value))
    if isinstance(value, str) and "/" in value:
        return imbalance_text(value.split("/"))
    if isinstance(value, str) and value.strip().lower() in PRESETS:
        return value.strip().lower()
    if isinstance(value, str) and re.fullmatch(
        rf"{MEASURED}( -?[\d.]+(e-\d+)?){{,{len(PRIOR)}}}({_RATE})?", value
    ):
        return value
    try:
        amplitude_db, phase_deg = parse_numbers(value)
    except ValueError:
        hint = suggestion(str(value), PRESETS)
        if re.fullmatch(r"\s*[\d.]+\s*(db)?\s*", str(value), re.IGNORECASE):
            hint = " For an image rejection ratio, set tx_irr_db or rx_irr_db"
        raise ValueError(
            f"expected {', '.join(PRESETS)}, a .json file from measure, or two finite numbers "
            f"dB,degrees such as 0.8,4, got {value!r}.{hint}"
        ) from None
    return f"{amplitude_db:.15g},{phase_deg:.15g}"


def spread_text(value: Any) -> str | None:
    """One spelling of `dB,degrees`.

    >>> spread_text([0.20, 1])
    '0.2,1'
    """
    numbers = parse_numbers(value) if isinstance(value, str | list | tuple) else value
    spread = read_spread("a spread", numbers)
    return spread and f"{spread.amplitude_db:.15g},{spread.phase_deg:.15g}"


def parse_imbalances(text: str, convention: str) -> tuple[Imbalance, ...]:
    """The imbalance of each antenna in an `imbalance_text`. Presets ignore the convention."""

    def parsed(item: str) -> Imbalance:
        if item in PRESETS:
            return Imbalance.preset(item)
        if item.startswith(MEASURED):
            return _measured(item)
        amplitude_db, phase_deg = map(float, item.split(","))
        return Imbalance.from_db(amplitude_db, phase_deg, convention)

    return tuple(map(parsed, text.split("/")))


@cache
def _measured(text: str) -> Imbalance:
    given = [float(number) for number in without_rates(text).removeprefix(MEASURED).split()]
    rate = float(found[1]) if (found := re.search(_RATE, text)) else None
    return measured_mixer(np.pad(given, (0, len(PRIOR) - len(given))).tolist(), rate)


def without_rates(text: str) -> str:
    """An `imbalance_text` as results and labels have it."""
    return re.sub(_RATE, "", text)


def irrs_db(mixers: Sequence[Imbalance]) -> list[float | None]:
    """The IRR of each mixer. JSON has no infinity, so a perfect one has `None`."""
    return [None if mixer.irr_db == math.inf else mixer.irr_db for mixer in mixers]
