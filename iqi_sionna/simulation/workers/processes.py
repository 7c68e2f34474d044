"""A process of our own, which gives all its memory back when it ends.

Unlike `multiprocessing` and Dask, loky does not import the user's script again, and sets the
environment before any module loads. It runs on Linux, macOS and Windows.
"""

import gc
import os
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker as multiprocessing_tracker
from typing import Any

import psutil

from iqi_sionna.backend import TORCH, backend_name
from iqi_sionna.simulation.workers.interrupts import deferring_ctrl_c

# loky would take compiled code for a leak, and restart the process after every task.
_KEEP_MEMORY = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}


@contextmanager
def fresh_process(environment: Mapping[str, str]) -> Iterator[Executor]:
    """Start an executor of one process, which ends on leaving the context or with its parent."""
    from loky import ProcessPoolExecutor

    class WithoutCancelling(ProcessPoolExecutor):
        """loky fails with a traceback if it is killed while it holds a cancelled call.

        Little is lost: a run gives a worker about two calls, and loky passes those on at once.
        """

        def submit(self, *arguments: Any) -> Future[Any]:
            future = super().submit(*arguments)
            future.cancel = lambda: False
            return future

    with ExitStack() as stack:
        with deferring_ctrl_c(), _quiet_children():
            executor = WithoutCancelling(
                1,
                env={**_KEEP_MEMORY, **_reusing_memory(), **environment},
                initializer=_start_worker,
                initargs=(os.getpid(),),
            )
            stack.callback(_kill, executor)
            # loky starts the process with the first call.
            executor.submit(int)
        yield executor


def _kill(executor: Any) -> None:
    with deferring_ctrl_c():
        executor.shutdown(kill_workers=True)


def _reusing_memory() -> dict[str, str]:
    """glibc would give each batch's arrays back to the system, and fault them in for the next."""
    sizes = {"MMAP_THRESHOLD": 2**25, "TRIM_THRESHOLD": 2**27, "TOP_PAD": 2**26}
    if backend_name() == TORCH:
        # Its batches have arrays beyond the largest threshold that glibc takes.
        sizes |= {"MMAP_MAX": 0, "TRIM_THRESHOLD": 2**30}
    wanted = {f"MALLOC_{name}_": str(size) for name, size in sizes.items()}
    # With a heap for each thread, each would keep a batch's arrays, and all together pass the
    # memory budget. One heap makes threads wait for each other, but a batch allocates seldom.
    wanted["MALLOC_ARENA_MAX"] = "1"
    return {name: size for name, size in wanted.items() if name not in os.environ}


@contextmanager
def _quiet_children() -> Iterator[None]:
    """Processes started within are deaf to Ctrl-C, and clean up after a kill without a word."""
    before = {name: os.environ.get(name) for name in ("PYTHONWARNINGS", "PYTHONSAFEPATH")}
    filters = ",".join(filter(None, [before["PYTHONWARNINGS"], "ignore:resource_tracker"]))
    # Python would let a `signal.py` in the working folder pass for its own. A worker gets this
    # process's module path once it has started.
    os.environ.update(PYTHONWARNINGS=filters, PYTHONSAFEPATH="1")
    has_masks = hasattr(signal, "pthread_sigmask")
    if has_masks:
        from loky.backend import resource_tracker

        # Starting a tracker unblocks the signal, so these come first.
        resource_tracker.ensure_running()
        multiprocessing_tracker.ensure_running()
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        if has_masks:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for name, value in before.items():
            del os.environ[name]
            os.environ.update({} if value is None else {name: value})


def _start_worker(pid: int) -> None:
    # Ctrl-C is for the parent, which saves and then ends this process.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Loading and tracing make millions of objects that stay, which each collection walks again.
    gc.set_threshold(200_000)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
