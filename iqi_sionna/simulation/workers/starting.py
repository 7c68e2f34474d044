"""Where tasks run: in this process, in fresh ones on this machine, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from iqi_sionna.backend import NO_GPU
from iqi_sionna.backend.devices import inspect_machine, num_cores
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.workers import compile_cache
from iqi_sionna.simulation.workers.interrupts import deferring_ctrl_c, result_of
from iqi_sionna.simulation.workers.pool import Pool
from iqi_sionna.simulation.workers.processes import fresh_process
from iqi_sionna.simulation.workers.tasks import forget

_THREADS, _THREADS_ARE_OURS = "TF_NUM_INTRAOP_THREADS", "IQI_SIONNA_CHOSE_THREADS"


@contextmanager
def open_pool(
    resources: Resources,
    is_portable: bool,
    start_here: bool,
    use_cache: bool = True,
    needs_pool: bool = False,
) -> Iterator[Pool]:
    """Open the pool that `resources` ask for.

    Work that `is_portable` to other processes spreads over several GPUs without being asked,
    unless this process has given Sionna one of them. With `start_here`, a single worker is this
    process. `needs_pool` tells whether any link has sync or a code; see `_kernel_threads`.
    """
    workers, gpus, first, warnings = resources.workers, 0, 0, tuple[str, ...]()
    with ExitStack() as stack:
        if resources.scheduler:
            from iqi_sionna.simulation.workers.cluster import cluster_pool

            yield stack.enter_context(cluster_pool(resources.scheduler, resources.device))
            return
        start = partial(_worker_process, use_cache, _kernel_threads(needs_pool, workers or 1))
        if not workers or resources.device != "cpu":
            pool = stack.enter_context(_one_worker(resources.device, None if start_here else start))
            gpus, warnings = pool.machine.num_gpus, pool.machine.warnings
            first = pool.machine.chosen_gpu or 0
            has_chosen = start_here and pool.machine.chosen_gpu is not None
            if not workers and (gpus <= 1 or has_chosen or not is_portable):
                yield pool
                return
            # It has only served to count the GPUs.
            stack.close()
        # PyTorch would give each worker a thread for every core.
        share = max(1, num_cores() // (workers or gpus))
        threads = os.environ.get("OMP_NUM_THREADS", str(share))
        executors = [
            stack.enter_context(start(CUDA_VISIBLE_DEVICES=gpu, OMP_NUM_THREADS=threads))
            for gpu in visible_gpus(workers or gpus, gpus, first)
        ]
        device = "gpu" if gpus else "cpu"
        with deferring_ctrl_c():
            machines = [each.submit(inspect_machine, device) for each in executors]
        yield Pool(executors, result_of(lambda: machines[0])._replace(warnings=warnings))


@contextmanager
def _worker_process(use_cache: bool, threads: str, **variables: str) -> Iterator[Executor]:
    with (
        compile_cache.for_a_process(threads, use_cache) as cache,
        fresh_process({_THREADS: threads} | cache | variables) as process,
    ):
        yield process


@contextmanager
def _one_worker(device: str, start: Callable[..., Any] | None) -> Iterator[Pool]:
    """Open a pool of one process that `start` gives, or else of this one."""
    if start:
        with start(**NO_GPU if device == "cpu" else {}) as process:
            yield Pool([process], result_of(partial(process.submit, inspect_machine, device)))
        return
    machine, thread = inspect_machine(device), ThreadPoolExecutor(1)
    from iqi_sionna.backend.stream import keeping_generators

    # A thread keeps Ctrl-C away from a batch, and lets counts be saved meanwhile.
    pool = Pool([thread], machine, is_this_process=True)
    with keeping_generators():
        try:
            yield pool
        finally:
            thread.shutdown(cancel_futures=True)
            forget(pool.run)


def _kernel_threads(needs_pool: bool, workers: int) -> str:
    """Return the size of TensorFlow's pool of threads, unless the user has set it.

    Batches run side by side, which is faster than splitting each kernel over all the cores. But XLA
    moves nearly all the many kernels of sync and of the decoder to that pool, and an FFT keeps one
    thread free.
    """
    if _THREADS in os.environ and _THREADS_ARE_OURS not in os.environ:
        return os.environ[_THREADS]
    cores = num_cores()
    return str(cores // workers + 1 if needs_pool and cores > workers else max(1, cores // 4))


def set_own_threads() -> None:
    """Give this process the pool of a worker. TensorFlow reads that as it starts."""
    if _THREADS not in os.environ:
        os.environ.update({_THREADS: _kernel_threads(False, 1), _THREADS_ARE_OURS: "1"})


def visible_gpus(workers: int, gpus: int, first: int = 0) -> list[str]:
    """Return `CUDA_VISIBLE_DEVICES` for each worker: one of the GPUs that this process may use."""
    if not gpus:
        return [*NO_GPU.values()] * workers
    if workers > gpus:
        raise ValueError(
            f"workers: each needs its own GPU, and there are {gpus}. For CPU workers, choose the "
            "device 'cpu'"
        )
    allowed = os.environ.get("CUDA_VISIBLE_DEVICES")
    names = allowed.split(",") if allowed else [str(gpu) for gpu in range(gpus)]
    return (names[first:] + names[:first])[:workers]
