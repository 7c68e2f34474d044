"""XLA's options for our own programs, which must not reach those of a user.

XLA has one set of options for the process, and TensorFlow gives no way to pass others. So two of
XLA's own functions change them for the time that a program of ours takes to compile.
`tests/backend/test_options.py` guards their names.
"""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import tensorflow as tf

from iqi_sionna.backend import XLA_OPTIONS

_VARIABLE = "XLA_FLAGS"
# `xla::ResetFlagValues()` and `xla::ParseDebugOptionFlagsFromEnv(bool)`.
_NAMES = "_ZN3xla15ResetFlagValuesEv", "_ZN3xla28ParseDebugOptionFlagsFromEnvEb"
_lock = threading.RLock()


@cache
def _functions() -> list[Any]:
    for path in Path(tf.sysconfig.get_lib()).glob("libtensorflow_framework.*2*"):
        # Unlike `CDLL`, this keeps other Python threads waiting during a call.
        library = ctypes.PyDLL(str(path))
        if all(hasattr(library, name) for name in _NAMES):
            return [getattr(library, name) for name in _NAMES]
    return []


def can_set_options() -> bool:
    """Tell whether this build of TensorFlow has those functions."""
    return bool(_functions())


@contextmanager
def our_options() -> Iterator[None]:
    """Within, XLA compiles with `XLA_OPTIONS`, as far as the user's `XLA_FLAGS` do not differ."""
    reset, read_variable = _functions()
    with _lock:
        before = os.environ.get(_VARIABLE)
        # The variable may also name a file of flags, which cannot be joined with ours.
        for flags in (XLA_OPTIONS, before or ""):
            os.environ[_VARIABLE] = flags
            read_variable(True)
        if before is None:
            del os.environ[_VARIABLE]
        try:
            yield
        finally:
            reset()
            read_variable(True)
