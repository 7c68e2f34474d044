"""Finds the part of a user's that gave NaN or infinity, so that neither becomes bit errors.

XLA drops assertions. So a stage gives the number of the first check that failed, and the
error is raised outside. Links without such parts have no checks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce

import numpy as np
from keras import ops

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    has_value,
    is_compiling,
    is_complex,
    require,
    to_numpy,
)

# Infinite LLRs are decisions all the same, and a receiver may mean them.
INFINITE_LLRS = (
    "the receiver gives infinite LLRs, which count by their sign. If they come from an overflow or "
    "a division by zero, the BER is wrong"
)
_checks: ContextVar[list[tuple[str, Tensor]] | None] = ContextVar("checks", default=None)


def is_finite(x: Tensor) -> Tensor:
    """Whether all of `x` is, real or complex."""
    parts = (ops.real(x), ops.imag(x)) if is_complex(x) else (x,)
    return ops.all(ops.stack([ops.all(ops.isfinite(part)) for part in parts]))


def check(message: str, fails: Tensor) -> None:
    """Within `Checks.collecting`, have `message` reported if the scalar `fails` is true."""
    checks = _checks.get()
    if checks is not None:
        checks.append((message, fails))


class Checks:
    """Those of one compiled function."""

    def __init__(self) -> None:
        self._messages: list[str] = []

    @contextmanager
    def collecting(self) -> Iterator[list[Tensor]]:
        """For tracing. At its end, the list holds the number for `report`."""
        checks: list[tuple[str, Tensor]] = []
        first: list[Tensor] = []
        token = _checks.set(checks)
        try:
            yield first
        finally:
            _checks.reset(token)
        self._messages = [message for message, _ in checks]
        numbers = [ops.where(fails, i, len(checks)) for i, (_, fails) in enumerate(checks)]
        first.append(reduce(ops.minimum, numbers, constant(len(checks), "int32")))

    def report(self, first: Tensor, output: Tensor = None) -> Tensor:
        """Raise or warn, and give `output`. Inside a user's XLA program, make that NaN instead."""
        if has_value(first):
            for message in self._messages[int(np.min(to_numpy(first))) :][:1]:
                if message != INFINITE_LLRS:
                    raise ValueError(message)
                warn(message)
            return output
        errors = [message for message in self._messages if message != INFINITE_LLRS]
        first = ops.min(first)
        if is_compiling():
            return output if output is None else ops.where(first < len(errors), np.nan, output)
        for number, message in enumerate(errors):
            require(ops.not_equal(first, number), message)
        return output
