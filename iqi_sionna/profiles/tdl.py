"""The tapped delay lines of 3GPP TR 38.901 as delay profiles, from Sionna's tables."""

import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from iqi_sionna._support.checks import positive
from iqi_sionna.profiles.delay_profile import DelayProfile


@cache
def _table(name: str) -> Any:
    # Importing Sionna would load its backend. Sionna 2 has a folder for each release of the
    # standard, and its earliest has the tables of Sionna 1.
    sionna: Any = find_spec("sionna")
    models = Path(sionna.origin).parent / "phy" / "channel" / "tr38901" / "models"
    return json.loads(min(models.rglob(f"{name.upper()}.json")).read_bytes())


def tdl_profile(name: str, delay_spread: float) -> DelayProfile:
    """Return `tdl-a` to `tdl-e` at this delay spread in seconds. Any line of sight is first."""
    table, spread = _table(name), positive("delay_spread", delay_spread)
    delays = tuple(spread * delay for delay in table["delays"])
    return DelayProfile(delays, table["powers"], 0 if table["los"] else None)
