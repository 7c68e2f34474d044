"""A stored measurement, with what it says of the recording that it came from."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from iqi_sionna._support.checks import finite
from iqi_sionna._support.text import read_text
from iqi_sionna.estimation.measured import Measured, read_measurement
from iqi_sionna.recordings.files.formats import Source, differ
from iqi_sionna.recordings.files.recording import Recording


class Stored(NamedTuple):
    mixer: Measured
    # As `measure` names them. An older measurement lacks them, and was applied as it stood.
    shift: float = 0.0
    dc_drift: float = 0.0
    image_is_clear: bool = True
    dc_is_clear: bool = True

    def mismatches(self, samples: Recording) -> list[str]:
        """Warnings of a recording that was made with other settings."""
        pairs = {
            "sample rate": (self.mixer.sample_rate, samples.sample_rate),
            "frequency": (self.mixer.frequency_hz, samples.tuning()),
        }
        return [
            f"the mixer was measured at a {name} of {then:.9g} Hz, and the recording has "
            f"{now:.9g} Hz. The correction may not fit"
            for name, (then, now) in pairs.items()
            if differ(then, now)
        ]


def read_stored(source: Source | Mapping[str, Any]) -> Stored:
    """From what `measure` gave, or its JSON file."""
    mixer = read_measurement(source)
    found = source if isinstance(source, Mapping) else json.loads(read_text(Path(source)))
    flags = {key: found.get(key, True) for key in ("image_is_clear", "dc_is_clear")}
    for key, flag in flags.items():
        if not isinstance(flag, bool):
            raise ValueError(f"the measurement's {key} must be true or false, got {flag!r:.60}")
    shift = finite("the measurement's shift", found.get("shift", 0), -0.5, 0.5)
    return Stored(
        mixer, shift, finite("the measurement's dc_drift", found.get("dc_drift", 0), 0), **flags
    )
