"""Warnings about the model, which a result keeps beside its counts."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from iqi_sionna._support.checks import ModelWarning

# Unlike `warnings.catch_warnings`, these are one thread's own.
_logs: ContextVar[tuple[list[str], ...]] = ContextVar("logs", default=())
_muted = ContextVar("muted", default=False)
# The packages that stand between a user's line and a warning.
_BETWEEN = ("iqi_sionna", "keras", "tensorflow", "torch", "contextlib")


def warn(message: str) -> None:
    """Issue a `ModelWarning`."""
    for log in _logs.get():
        log.append(message)
    if not _muted.get():
        warnings.warn(message, ModelWarning, stacklevel=_users_level())


def _users_level() -> int:
    """Return the `stacklevel`, for its caller, of the user's line that led here."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    return level


@contextmanager
def recorded(mute: bool = False, alone: bool = False) -> Iterator[list[str]]:
    """Collect the text of each `warn` within.

    With `mute`, the caller will show them itself. With `alone`, no outer collection gets them.
    """
    log: list[str] = []
    outer = () if alone else _logs.get()
    logs, muted = _logs.set((*outer, log)), _muted.set(mute or _muted.get())
    try:
        yield log
    finally:
        _logs.reset(logs)
        _muted.reset(muted)
