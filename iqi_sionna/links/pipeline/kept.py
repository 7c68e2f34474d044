"""The stages of built-in parts, which a process keeps with their compiled code for all its links.

They are made from their slices alone, so they hold no layer or model that a user could change.
"""

import threading
from collections import defaultdict
from dataclasses import is_dataclass
from typing import Any

from iqi_sionna._support.warnings import recorded, warn
from iqi_sionna.backend.programs import current_place
from iqi_sionna.links.pipeline.builder import Builder
from iqi_sionna.links.pipeline.stage import Stage
from iqi_sionna.links.pipeline.templates import Templates
from iqi_sionna.spec.parts import ChannelSpec, Frozen

TEMPLATES = Templates()
# By the device that they are bound to.
_built: defaultdict[str, Builder] = defaultdict(Builder)
# What each stage warned of when it was made, which every link that it serves has to hear.
_warnings: dict[Any, list[str]] = {}
_lock = threading.RLock()


def kept_stage(spec: Any) -> Stage | None:
    """Return the stage for a template's slice, or `None` if that has a user's part or a state."""
    if not _is_built_in(spec):
        return None
    place = current_place()
    with _lock:
        if (place, spec) not in _warnings:
            with recorded(mute=True, alone=True) as log:
                _built[place][spec]
            _warnings[place, spec] = log
    for message in _warnings[place, spec]:
        warn(message)
    return _built[place][spec]


def _is_built_in(spec: Any) -> bool:
    if isinstance(spec, ChannelSpec):
        return spec.is_stationary
    if isinstance(spec, tuple):
        return all(map(_is_built_in, spec))
    if isinstance(spec, Frozen) or not is_dataclass(spec):
        return True
    custom = getattr(spec, "custom", None)
    has_custom = custom is not None and custom != Frozen(())
    return not has_custom and all(map(_is_built_in, vars(spec).values()))
