"""The short notations that flags and experiment files share."""

import math
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any

import numpy as np

from iqi_sionna._support.checks import suggestion
from iqi_sionna._support.limits import MAX_SWEEP_VALUES
from iqi_sionna._support.text import plain_number
from iqi_sionna.model.imbalance import PRESETS, Imbalance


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


def imbalance_text(value: Any) -> str:
    """One spelling of a preset or `dB,degrees`, or of several with `/` between the antennas.

    >>> imbalance_text(["Severe", [1, 5.0]])
    'severe/1,5'
    """
    if isinstance(value, list | tuple) and any(isinstance(v, str | list | tuple) for v in value):
        return "/".join(map(imbalance_text, value))
    if isinstance(value, str) and "/" in value:
        return imbalance_text(value.split("/"))
    if isinstance(value, str) and value.strip().lower() in PRESETS:
        return value.strip().lower()
    try:
        amplitude_db, phase_deg = parse_numbers(value)
    except ValueError:
        raise ValueError(
            f"expected {', '.join(PRESETS)} or two finite numbers dB,degrees such as 0.8,4, "
            f"got {value!r}.{suggestion(str(value), PRESETS)}"
        ) from None
    return f"{amplitude_db:.15g},{phase_deg:.15g}"


def parse_imbalances(text: str, convention: str) -> tuple[Imbalance, ...]:
    """The imbalance of each antenna in an `imbalance_text`. Presets ignore the convention."""
    return tuple(
        Imbalance.preset(item)
        if item in PRESETS
        else Imbalance.from_db(float(item.split(",")[0]), float(item.split(",")[1]), convention)
        for item in text.split("/")
    )


def irrs_db(mixers: Sequence[Imbalance]) -> list[float | None]:
    """The IRR of each mixer. JSON has no infinity, so a perfect one has `None`."""
    return [None if mixer.irr_db == math.inf else mixer.irr_db for mixer in mixers]
