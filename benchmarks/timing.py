"""Timing that survives a busy machine: the rivals take turns, and ratios are taken by round."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.backend import load_backend


class Case(NamedTuple):
    """A call, and the resource elements that it handles."""

    call: Callable[[], Any]
    elements: int


def rates(cases: dict[str, Case], rounds: int, seconds: float = 0.25) -> dict[str, NDArray[Any]]:
    """Million resource elements a second, for each case and round, after compiling."""

    def run(case: Case) -> None:
        case.call()
        load_backend().wait_for_devices()

    # PyTorch compiles at the second call.
    for case in [*cases.values()] * 2:
        run(case)
    measured: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, case in cases.items():
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < seconds:
                run(case)
                calls += 1
            measured[name].append(calls * case.elements / elapsed / 1e6)
    return {name: np.array(values) for name, values in measured.items()}
