"""Loading TensorFlow quietly, and choosing what it runs on."""

import os
import platform
import sys
import tempfile
from contextlib import suppress
from importlib import import_module, metadata
from typing import Any, NamedTuple

_PACKAGES = ("iqi-sionna", "sionna", "tensorflow", "keras", "numpy", "scipy")


class Machine(NamedTuple):
    """Where batches run."""

    device: str
    name: str
    num_gpus: int
    versions: dict[str, str]


def load_tensorflow() -> Any:
    """The module, without the lines that it writes past its own log level as it loads."""
    # Otherwise TensorFlow takes all of a GPU's memory. It reads this when it first uses the GPU.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if (
        "tensorflow" in sys.modules
        or sys.stderr is None
        or os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    ):
        return import_module("tensorflow")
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
    return tf


def on_device(device: str) -> Any:
    """A context that keeps a CPU run off the GPU. TensorFlow prefers a GPU by itself."""
    return load_tensorflow().device("/CPU:0" if device == "cpu" else None)


def inspect_machine(device: str) -> Machine:
    """What `device` means in this process, or an error if it asks for a GPU and there is none."""
    tf = load_tensorflow()
    gpus = tf.config.list_physical_devices("GPU")
    if device == "gpu" and not gpus:
        raise ValueError(
            "device: 'gpu' was asked for, but TensorFlow finds no GPU here. Install "
            "'tensorflow[and-cuda]' and check the driver, or choose 'cpu'"
        )
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if device == "cpu" or not gpus:
        return Machine("cpu", f"CPU ({platform.machine()})", 0, versions)
    model = tf.config.experimental.get_device_details(gpus[0]).get("device_name", "unknown")
    return Machine("gpu", f"GPU ({model})", len(gpus), versions)
