"""The processors that TensorFlow runs on, and how they fail."""

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import tensorflow as tf
from tensorflow.python.client import device_lib
from tensorflow.python.eager import context

# What the device raises when it fails.
DeviceError = tf.errors.OpError
NO_GPU_FOUND = (
    "TensorFlow finds no GPU here. Install this package's extra, as in pip install '.[gpu]', and "
    "check the driver"
)
# cuFFT's lack of memory is an `InternalError`, which only its text tells from another.
_CUFFT_HAS_NO_ROOM = ("cuFFT batched plan", "Failed to allocate work area")


def on_device(device: str) -> contextlib.AbstractContextManager[Any]:
    """Within, a run for the `cpu` keeps off the GPU, which TensorFlow prefers by itself."""
    return tf.device("/CPU:0" if device == "cpu" else None)


def current_place() -> str:
    """Return what a stage that is made now is bound to. TensorFlow's run on any device."""
    return ""


def caller_modes() -> dict[str, Any]:
    """Return the settings of this thread that change what a link computes."""
    return {}


def counting(modes: dict[str, Any]) -> contextlib.AbstractContextManager[Any]:
    """Within, links run with these `caller_modes`, and keep nothing for a gradient."""
    return contextlib.nullcontext()


def chosen_gpu() -> int | None:
    """Return the index of the GPU that Sionna has been given. Sionna 1 has no such setting."""
    return None


def gpu_names() -> list[str]:
    """Return the model of each GPU that links may use."""
    details = map(tf.config.experimental.get_device_details, tf.config.get_visible_devices("GPU"))
    return [each.get("device_name", "unknown") for each in details]


def device_fault(kind: str) -> str:
    """Say why XLA fails there, if it does. Apple's plug-in has none, and CUDA may be partial."""
    try:
        with tf.device(f"/{kind}:0"):
            tf.function(tf.math.log, jit_compile=True)(tf.ones(2)).numpy()
    except (tf.errors.OpError, RuntimeError) as error:
        return " ".join(str(error).split())[-200:].rstrip(".")
    return ""


def is_out_of_memory(error: Any) -> bool:
    """Tell whether that is the cause of a `DeviceError`."""
    is_full = isinstance(error, tf.errors.ResourceExhaustedError)
    return is_full or any(text in error.message for text in _CUFFT_HAS_NO_ROOM)


def wait_for_devices() -> None:
    """Return once they have finished their work, as a clock needs."""
    tf.test.experimental.sync_devices()


@cache
def device_bytes(kind: str) -> int:
    """Return the memory of the first `CPU` or `GPU` that was free when this was first asked."""
    devices = device_lib.list_local_devices(context.context().config)
    return next(each.memory_limit for each in devices if each.device_type == kind)


@cache
def fft_slots() -> contextlib.AbstractContextManager[Any]:
    """Return a context that limits how many programs with an FFT run at once.

    On a CPU, XLA's FFT holds one thread of TensorFlow's pool and waits for the others. Once all of
    them are held, the process hangs. With a pool of one it does not wait.
    """
    threads = _pool_size()
    return contextlib.nullcontext() if threads == 1 else threading.BoundedSemaphore(threads - 1)


def sharing_cores(threads: int, is_built_in: bool) -> contextlib.AbstractContextManager[int]:
    """Give how many batches may run at once within: all, as a user's parts are compiled too."""
    return contextlib.nullcontext(threads)


def side_by_side(function: Callable[[int], Any], indices: range) -> list[Any]:
    """Return `function` of each index, from as many threads as TensorFlow has for a kernel."""
    device = context.context().device_name

    def on_this_device(index: int) -> Any:
        with tf.device(device):
            return function(index)

    with ThreadPoolExecutor(_pool_size()) as executor:
        return list(executor.map(on_this_device, indices))


def _pool_size() -> int:
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    # TensorFlow counts the cores that it may run on, whatever a container's quota is.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return chosen or int(os.environ.get("TF_NUM_INTRAOP_THREADS") or 0) or cores or 1
