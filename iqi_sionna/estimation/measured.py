"""Reading what `measure` gave: a stored format."""

import cmath
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from iqi_sionna._support.checks import finite, positive, whole
from iqi_sionna._support.text import read_text
from iqi_sionna.estimation.wideband import PRIOR

# A measurement without a version has no `coefficients`, and stands for a flat mixer. Version 2
# adds `delay_samples`.
FORMAT_VERSION = 2


class Measured(NamedTuple):
    """A measured mixer, with what its measurement says of the recording."""

    # Those of `wideband.gamma_r`.
    coefficients: tuple[float, ...]
    dc: complex
    sample_rate: float | None
    frequency_hz: float | None
    warnings: list[str]
    # What a mixer that is made from it has to assume.
    gaps: list[str]
    # As `measure` names them. An older measurement lacks them, and was applied as it stood.
    shift: float = 0.0
    dc_drift: float = 0.0
    image_is_clear: bool = True
    dc_is_clear: bool = True
    delay_samples: int = 0


def rounded(coefficients: Any) -> list[float]:
    """Round coefficients as they are stored: 140 dB down is close enough."""
    return [round(float(value), 7) + 0.0 for value in coefficients]


def read_measurement(source: str | PathLike[str] | Mapping[str, Any]) -> Measured:
    """Read the dictionary that `measure` gave, or its JSON file."""
    name = "measurement" if isinstance(source, Mapping) else source
    found = source if isinstance(source, Mapping) else read_text(Path(source))
    try:
        return _checked(json.loads(found) if isinstance(found, str) else found)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{name}: not the JSON that `measure --json` prints: {error}") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _checked(found: Any) -> Measured:
    if not isinstance(found, Mapping) or "gamma_r" not in found:
        raise ValueError("it has no gamma_r, so `measure --json` did not print it")
    version = found.get("format_version")
    if version is not None and whole("format_version", version, 1) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads {FORMAT_VERSION}. "
            "Upgrade iqi-sionna"
        )

    def numbers(key: str, count: int, limit: float) -> list[float]:
        values = found.get(key)
        if not isinstance(values, list | tuple) or len(values) != count:
            raise ValueError(f"{key} must be a list of {count} numbers, got {values!r:.60}")
        return [finite(key, value, -limit, limit) for value in values]

    def flag(key: str) -> bool:
        value = found.get(key, True)
        if not isinstance(value, bool):
            raise ValueError(f"{key} must be true or false, got {value!r:.60}")
        return value

    if version:
        coefficients = numbers("coefficients", len(PRIOR), 10)
    else:
        coefficients = _flat_coefficients(complex(*numbers("gamma_r", 2, 1)))
    shift = finite("shift", found.get("shift", 0), -0.5, 0.5)
    delay = whole("delay_samples", found.get("delay_samples", 0), -1, 1)
    rate, tuning = found.get("sample_rate"), found.get("frequency_hz")
    warnings, band = found.get("warnings", []), found.get("band", [])
    if not isinstance(warnings, list) or not isinstance(band, list):
        raise ValueError("warnings and band must be lists")
    rows = [row.get("frequency") if isinstance(row, Mapping) else row for row in band]
    # The band has 32 parts, and a signal shows the mixer at its mirror too.
    covered = len({round(32 * abs(finite("frequency", row, -0.5, 0.5))) for row in rows}) / 16
    gaps = []
    if found.get("skew_samples") is None:
        gaps.append("the measurement does not show the skew, so the real mixer may be worse")
    elif covered < 0.5:
        gaps.append("the measurement covers under half of the band, and the rest is extrapolated")
    if shift:
        gaps.append(
            "the mixer was measured in a shifted band, which hides the phase of its image. Its IRR "
            "holds, but its parts in amplitude and phase may be others"
        )
    if delay:
        gaps.append(
            "I and Q were recorded a whole sample apart. That is taken for the recorder's fault, "
            "and the simulated mixer does not have it"
        )
    return Measured(
        tuple(coefficients),
        complex(*numbers("dc", 2, 1e30)),
        None if rate is None else positive("sample_rate", rate),
        None if tuning is None else finite("frequency_hz", tuning),
        [f"when the mixer was measured: {warning}" for warning in warnings],
        gaps,
        shift,
        finite("dc_drift", found.get("dc_drift", 0), 0),
        flag("image_is_clear"),
        flag("dc_is_clear"),
        delay,
    )


def _flat_coefficients(gamma_r: complex) -> list[float]:
    if abs(gamma_r) >= 1:
        raise ValueError("gamma_r must have a modulus below 1")
    flat = cmath.atanh(gamma_r)
    return rounded([flat.real, flat.imag, *[0] * (len(PRIOR) - 2)])
