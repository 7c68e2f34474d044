"""Where tasks run: threads of this process or a fresh one, local Dask workers, or a cluster."""

import logging
import operator
import os
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, model_validator

from iqi_sionna.limits import MAX_LOCAL_WORKERS
from iqi_sionna.simulation.child import Child
from iqi_sionna.simulation.devices import DEVICES, Machine, inspect_machine
from iqi_sionna.simulation.schema import Schema, one_of
from iqi_sionna.simulation.sizing import DEFAULT_MEMORY_GB, MAX_BATCH_SIZE

CONNECT_SECONDS = 10


class Resources(Schema):
    """What a run may use."""

    device: Annotated[str, one_of("device", DEVICES)] = Field(
        "auto", description="auto, cpu or gpu"
    )
    workers: int | None = Field(
        None,
        ge=1,
        le=MAX_LOCAL_WORKERS,
        description="local Dask processes (none, or one for each of several GPUs)",
    )
    scheduler: str | None = Field(None, min_length=1, description="address of a Dask scheduler")
    memory_gb: float = Field(
        DEFAULT_MEMORY_GB, ge=1.2, le=10_000, description="memory budget of each process"
    )
    batch_size: int | None = Field(
        None, ge=1, le=MAX_BATCH_SIZE, description="frames in a unit of work (from the budget)"
    )

    @model_validator(mode="after")
    def _check_dask(self) -> Self:
        if self.workers and self.scheduler:
            raise ValueError("give either workers or scheduler")
        if (self.workers or self.scheduler) and not find_spec("distributed"):
            raise ValueError(
                "workers and scheduler need Dask: install this package with its extra, "
                "as in pip install '.[cluster]'"
            )
        return self


class Pool(NamedTuple):
    # `submit(function, *arguments)`.
    submit: Callable[..., Future[Any]]
    machine: Machine
    # How many tasks can run at once. A cluster grows and shrinks.
    size: Callable[[], int]
    is_local: bool


@contextmanager
def open_pool(
    resources: Resources, threads: Callable[[str], int], can_travel: bool, fresh: bool
) -> Iterator[Pool]:
    """The pool that `resources` ask for. `threads` sizes a single process for a device.

    Work that `can_travel` to other processes spreads over several GPUs without being asked. A
    `fresh` pool compiles nothing in this process.
    """
    with ExitStack() as stack:
        if resources.scheduler:
            yield _dask_pool(stack, resources.scheduler, resources.device)
            return
        workers, gpus = resources.workers, 0
        call: Callable[..., Any] = operator.call
        if not workers or resources.device != "cpu":
            if fresh:
                call = stack.enter_context(closing(Child())).call
            machine = call(inspect_machine, resources.device)
            gpus = machine.num_gpus
        if not workers and gpus > 1 and can_travel and find_spec("distributed"):
            workers = gpus
        if workers:
            # A child that only looked for GPUs has done its job.
            stack.close()
            cluster = stack.enter_context(_local_cluster(visible_gpus(workers, gpus)))
            yield _dask_pool(stack, cluster, "gpu" if gpus else "cpu")
            return
        count = threads(machine.device)
        executor = ThreadPoolExecutor(count)
        # Threads that only wait for the child end when it is closed.
        stack.callback(executor.shutdown, wait=not fresh, cancel_futures=True)
        yield Pool(partial(executor.submit, call), machine, lambda: count, is_local=not fresh)


def visible_gpus(workers: int, gpus: int) -> list[str]:
    """`CUDA_VISIBLE_DEVICES` for each worker: one GPU of those that this process may use."""
    if not gpus:
        return ["-1"] * workers
    if workers > gpus:
        raise ValueError(
            f"workers: each needs its own GPU, and there are {gpus}. For CPU workers, choose the "
            "device 'cpu'"
        )
    allowed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (allowed.split(",") if allowed else [str(gpu) for gpu in range(gpus)])[:workers]


def _local_cluster(devices: list[str]) -> Any:
    from distributed import Nanny, Scheduler, SpecCluster

    # Sizing keeps to the memory budget, so Dask has no need to pause or kill a worker.
    options = {"nthreads": 1, "host": "127.0.0.1", "memory_limit": 0, "dashboard": False}
    options["silence_logs"] = logging.CRITICAL
    workers = {
        number: {"cls": Nanny, "options": {**options, "env": {"CUDA_VISIBLE_DEVICES": device}}}
        for number, device in enumerate(devices)
    }
    listen = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    scheduler = {"cls": Scheduler, "options": listen}
    return SpecCluster(workers, scheduler, silence_logs=logging.CRITICAL)


def _dask_pool(stack: ExitStack, address: Any, device: str) -> Pool:
    from distributed import Client, KilledWorker

    def explain(kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, KilledWorker):
            raise ChildProcessError("workers keep dying on one task; is memory_gb too high?")
        if isinstance(error, CancelledError):
            raise ConnectionError("the connection to the scheduler was lost")

    stack.push(explain)
    try:
        client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ValueError(f"scheduler: cannot reach {address}: {error}") from None
    executor = client.get_executor(pure=False)
    stack.callback(executor.shutdown, wait=False)
    machine = executor.submit(inspect_machine, device).result()
    return Pool(executor.submit, machine, lambda: max(sum(client.nthreads().values()), 1), False)
