"""Chooses the backend that the installed Sionna runs on, without loading it.

Each backend has a folder here, with the same modules. `tensors.py`, `stream.py` and `programs.py`
give the chosen one's functions, and `load_backend` gives its devices.
"""

import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from importlib import import_module, metadata
from typing import Any

from iqi_sionna._support.warnings import warn

TENSORFLOW, TORCH = "tensorflow", "torch"
DISTRIBUTIONS = {TENSORFLOW: "iqi-sionna", TORCH: "iqi-sionna-torch"}
# TensorFlow opens every GPU that it sees, which fails on a full or an exclusive one.
NO_GPU = {"CUDA_VISIBLE_DEVICES": "-1"}
# How XLA compiles our own programs for a CPU: with the widest vectors, with a loop over the frames
# left whole for the vectoriser, and with a loop over the blocks as one kernel.
XLA_OPTIONS = (
    "--xla_cpu_prefer_vector_width=512 --xla_backend_extra_options="
    "xla_cpu_disable_loop_unrolling,xla_cpu_small_while_loop_byte_threshold=100000000000"
)


@cache
def backend_name() -> str:
    """Return TensorFlow's name for Sionna 1, and PyTorch's for Sionna 2, as Keras spells them."""
    for distribution in ("sionna", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            return TENSORFLOW if metadata.version(distribution).startswith(("0.", "1.")) else TORCH
    return TENSORFLOW


def batch_scale() -> int:
    """Return a CPU's batch over that under XLA. It is larger where Python calls each step."""
    return 1 if backend_name() == TENSORFLOW else 8


def select_keras_backend() -> None:
    """Keras reads its variable once, as it loads."""
    name, chosen = backend_name(), os.environ.get("KERAS_BACKEND")
    if "keras" in sys.modules:
        loaded = sys.modules["keras"].backend.backend()
        if loaded != name:
            raise ImportError(
                f"Keras is already loaded on {loaded}, but the installed Sionna runs on {name}. "
                f"Start Python again, and set KERAS_BACKEND={name} or import iqi_sionna.layers "
                "before keras"
            )
        return
    if chosen and chosen != name:
        warn(f"KERAS_BACKEND is {chosen}, but the installed Sionna runs on {name}, so Keras does")
    os.environ["KERAS_BACKEND"] = name


def is_loaded() -> bool:
    """Tell whether this process has paid for the backend's import already."""
    return backend_name() in sys.modules


def share_gpu_memory() -> None:
    """Otherwise TensorFlow takes all of a GPU's memory. It reads this when it first uses one."""
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")


def load_backend() -> Any:
    """Load it without TensorFlow's start-up lines, and return its module `devices`."""
    share_gpu_memory()
    select_keras_backend()
    is_verbose = os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    if backend_name() == TENSORFLOW and not (is_loaded() or is_verbose or sys.stderr is None):
        _load_tensorflow_quietly()
    import_module(f"{__name__}.tensors")
    return import_module(f"{__name__}.{backend_name()}.devices")


def _load_tensorflow_quietly() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as muted:
        os.dup2(muted.fileno(), 2)
        try:
            tf = import_module("tensorflow")
            tf.config.list_physical_devices()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
    tf.get_logger().setLevel("ERROR")
