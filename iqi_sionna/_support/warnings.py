"""Warnings about the model, which a result keeps beside its counts."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from iqi_sionna._support.checks import ModelWarning

# Unlike `warnings.catch_warnings`, these are one thread's own.
_logs: ContextVar[tuple[list[str], ...]] = ContextVar("logs", default=())
_muted = ContextVar("muted", default=False)


def warn(message: str) -> None:
    """Issue a `ModelWarning`."""
    for log in _logs.get():
        log.append(message)
    if not _muted.get():
        warnings.warn(message, ModelWarning, stacklevel=3)


@contextmanager
def recorded(mute: bool = False) -> Iterator[list[str]]:
    """The text of each `warn` within. With `mute`, the caller will show them itself."""
    log: list[str] = []
    logs, muted = _logs.set((*_logs.get(), log)), _muted.set(mute or _muted.get())
    try:
        yield log
    finally:
        _logs.reset(logs)
        _muted.reset(muted)
