"""Keeps Ctrl-C out of the code that handles futures.

A `KeyboardInterrupt` in there can leave a lock taken, and the executor then never shuts down.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

T = TypeVar("T")

# The longest wait for a future in one go. Longer delays Ctrl-C; shorter wakes the run more often.
WAIT_SECONDS = 0.2


@contextmanager
def deferring_ctrl_c() -> Iterator[None]:
    """Ctrl-C takes effect on leaving the context. A second one does so at once."""
    handler, pressed_in = signal.getsignal(signal.SIGINT), list[FrameType | None]()
    # Only the main thread is ever interrupted, and only through a handler in Python.
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def note(_: int, frame: FrameType | None) -> None:
        pressed_in.append(frame)
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed_in:
            handler(signal.SIGINT, pressed_in[0])


def result_of(
    submit: Callable[[], Future[T]], is_stranded: Callable[[], bool] = lambda: False
) -> T:
    """Submit a call and wait for its result. It is submitted again whenever it `is_stranded`."""
    future = None
    while True:
        with deferring_ctrl_c():
            if future is None or is_stranded():
                future = submit()
            if wait([future], WAIT_SECONDS).done:
                return future.result()
