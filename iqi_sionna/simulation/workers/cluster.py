"""The workers of a Dask cluster, which come, go and pause."""

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial

from distributed import Client, KilledWorker

from iqi_sionna.backend.devices import inspect_machine
from iqi_sionna.simulation.workers.interrupts import result_of
from iqi_sionna.simulation.workers.pool import Pool

CONNECT_SECONDS = 10
POLL_SECONDS = 2
# A batch queue may take hours, so a run waits for workers, and says so at this pace. Compiled code
# is never freed, so workers that have all been paused for long will stay so.
FIRST_NOTICE_SECONDS, NOTICE_SECONDS, PAUSED_SECONDS = 5, 300, 60

_MEND = "Start the workers with --memory-limit 0, or give them more memory"


class ClusterPool(Pool):
    """A pool that keeps asking the scheduler which workers are at work."""

    def __init__(self, client: Client, address: str, device: str) -> None:
        self._client, self._address = client, address
        self._threads, self._paused = 0, set[str]()
        self._polled_at = self._working_at = self._unpaused_at = time.monotonic()
        self._next_notice: float = FIRST_NOTICE_SECONDS
        self.executor = client.get_executor(pure=False)
        inspect = partial(self.executor.submit, inspect_machine, device)
        super().__init__([self.executor], result_of(inspect, self.has_stranded_tasks))
        self._poll()

    def size(self) -> int:
        return max(self._threads, 1)

    def has_stranded_tasks(self) -> bool:
        if time.monotonic() - self._polled_at < POLL_SECONDS:
            return False
        before = self._paused
        self._poll()
        return bool(self._paused - before)

    def _poll(self) -> None:
        workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
        self._paused = {name for name, each in workers.items() if each["status"] == "paused"}
        self._threads = sum(w["nthreads"] for w in workers.values() if w["status"] == "running")
        self._polled_at = now = time.monotonic()
        if self._threads or not self._paused:
            self._unpaused_at = now
        if self._threads:
            self._working_at, self._next_notice = now, FIRST_NOTICE_SECONDS
        elif now - self._unpaused_at > PAUSED_SECONDS:
            raise ChildProcessError(f"Dask has paused every worker for its memory. {_MEND}")
        elif now - self._working_at > self._next_notice:
            idle = now - self._working_at
            self._next_notice = idle + NOTICE_SECONDS
            cause = f"Dask has paused them for their memory. {_MEND}" if self._paused else ""
            warnings.warn(
                f"the scheduler at {self._address} has had no working worker for {idle:.0f} s, and "
                f"the run is waiting. {cause or 'Are their jobs queued, or past their wall time?'}",
                RuntimeWarning,
                stacklevel=1,
            )


@contextmanager
def cluster_pool(address: str, device: str) -> Iterator[Pool]:
    """Open the pool of the scheduler at `address`, once it has a worker."""
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"scheduler: cannot reach {address}: {error}") from None
    try:
        with client:
            pool = ClusterPool(client, address, device)
            try:
                yield pool
            finally:
                pool.executor.shutdown(wait=False)
    except KilledWorker:
        raise ChildProcessError("workers keep dying on one task; is memory_gb too high?") from None
    except CancelledError:
        raise ConnectionError("the connection to the scheduler was lost") from None
