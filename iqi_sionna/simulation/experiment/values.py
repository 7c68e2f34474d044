"""The short notations that flags and experiment files share."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from iqi_sionna._support.checks import suggestion
from iqi_sionna._support.limits import MAX_SWEEP_VALUES
from iqi_sionna._support.text import plain_number
from iqi_sionna.simulation.experiment.schema import about, check_keys
from iqi_sionna.spec.imbalance import PRESETS, Imbalance, read_for_simulation
from iqi_sionna.spec.mixers import MIXER_SETTINGS, MeasuredMixer, Mixer, Mixers
from iqi_sionna.spec.spread import read_spread

_WITH_UNIT = re.compile(r"[-+]?\d[\d.:+-]*\s*([^\W\d_]{2,}|[^\W\d_]+/[^\W\d_]+|[%°])")
_TWO_NUMBERS = re.compile(r"[-+\d. ]+,[-+\d. ]+")


def parse_numbers(value: Any) -> list[float]:
    """Read a number, a list, `20,30`, or the inclusive range `0:5:40`.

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
        found = _WITH_UNIT.fullmatch(item.strip())
        if found:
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
    if not float(step) or (stop - start) / step < 0:
        raise ValueError(f"the range {item!r} never reaches its end: write start:step:stop")
    steps = (stop - start) / step
    if 0 < steps < 1:
        raise ValueError(
            f"the range {item!r} steps past its end: the order is start:step:stop. "
            f"Did you mean {start}:{stop}:{step}?"
        )
    count = int(min(steps, Decimal(MAX_SWEEP_VALUES))) + 1
    return [float(start + index * step) for index in range(count)]


def read_measurements(value: Any, folder: Path = Path(), key: str = "") -> Any:
    """Return tables of settings with each measured mixer in place of its `.json` file."""
    if isinstance(value, list):
        return [read_measurements(item, folder, key) for item in value]
    if key not in MIXER_SETTINGS and isinstance(value, Mapping):
        return {name: read_measurements(item, folder, name) for name, item in value.items()}
    if key in MIXER_SETTINGS and isinstance(value, str | Path) and ".json" in str(value).lower():
        items = [_read_if_file(item, folder) for item in _by_antenna(str(value))]
        with about(key):
            return read_mixers(items)
    return value


def _by_antenna(text: str) -> list[str]:
    """Split the text at each `/` that is not within a path.

    >>> _by_antenna("severe/lab/rx.json/1,5")
    ['severe', 'lab/rx.json', '1,5']
    """
    items: list[str] = []
    path: list[str] = []
    for part in text.split("/"):
        word = part.strip().lower()
        is_value = not path and (word in PRESETS or _TWO_NUMBERS.fullmatch(word))
        path.append(part)
        if is_value or word.endswith(".json"):
            items.append("/".join(path).strip())
            path = []
    return items + path


def _read_if_file(item: str, folder: Path) -> str | MeasuredMixer:
    if not item.lower().endswith(".json"):
        return item
    found = read_for_simulation(folder / item)
    return MeasuredMixer(found.coefficients, found.sample_rate)


def read_mixers(value: Any) -> Mixers:
    """Read a preset, `dB,degrees` or a measured mixer, or several in a list or with `/` between.

    >>> print(read_mixers(["Severe", [1, 5.0]]))
    severe/1,5
    """
    if isinstance(value, Mixers):
        return value
    if isinstance(value, str) and "/" in value:
        value = value.split("/")
    kinds = (str, list, tuple, Mapping, MeasuredMixer, Mixers)
    if isinstance(value, list | tuple) and any(isinstance(item, kinds) for item in value):
        return Mixers(tuple(mixer for item in value for mixer in read_mixers(item).root))
    return Mixers((_read_mixer(value),))


def _read_mixer(value: Any) -> Mixer:
    if isinstance(value, MeasuredMixer):
        return value
    if isinstance(value, Mapping) and "measured" in value:
        check_keys(value, ("measured", "sample_rate"))
        return MeasuredMixer(**value)
    if isinstance(value, str) and value.strip().lower() in PRESETS:
        return value.strip().lower()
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
    # Results store these digits, which must give the same mixer again.
    return float(f"{amplitude_db:.15g}"), float(f"{phase_deg:.15g}")


def spread_text(value: Any) -> str | None:
    """Return the one spelling of a spread's `dB,degrees`.

    >>> spread_text([0.20, 1])
    '0.2,1'
    """
    numbers = parse_numbers(value) if isinstance(value, str | list | tuple) else value
    spread = read_spread("a spread", numbers)
    return spread and f"{spread.amplitude_db:.15g},{spread.phase_deg:.15g}"


def irrs_db(mixers: Sequence[Imbalance]) -> list[float | None]:
    """Return the IRR of each mixer. JSON has no infinity, so a perfect one has `None`."""
    return [None if mixer.irr_db == math.inf else mixer.irr_db for mixer in mixers]
