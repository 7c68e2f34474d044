"""Choosing what TensorFlow runs on."""

import platform
import sys
from contextlib import suppress
from ctypes.util import find_library
from importlib import metadata
from typing import Any, NamedTuple

from iqi_sionna._support.tensorflow import load_tensorflow

_PACKAGES = ("iqi-sionna", "sionna", "tensorflow", "keras", "numpy", "scipy")


class Machine(NamedTuple):
    """Where batches run."""

    device: str
    name: str
    num_gpus: int
    versions: dict[str, str]
    # The memory of the first GPU.
    gpu_bytes: int = 0
    warnings: tuple[str, ...] = ()


def on_device(device: str) -> Any:
    """A context that keeps a CPU run off the GPU. TensorFlow prefers a GPU by itself."""
    return load_tensorflow().device("/CPU:0" if device == "cpu" else None)


def inspect_machine(device: str) -> Machine:
    """What `device` means in this process, or an error if it asks for a GPU and there is none."""
    tf = load_tensorflow()
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    cpu = Machine("cpu", f"CPU ({platform.machine()})", 0, versions)
    gpus = tf.config.get_visible_devices("GPU")
    if device == "gpu" and not gpus:
        raise ValueError(
            "device: 'gpu' was asked for, but TensorFlow finds no GPU here. Install this package's "
            "extra, as in pip install '.[gpu]', and check the driver; or choose 'cpu'"
        )
    if device == "cpu" or not gpus:
        return cpu
    model = tf.config.experimental.get_device_details(gpus[0]).get("device_name", "unknown")
    if fault := _xla_fault("/GPU:0"):
        cause = f"XLA, which all links need, does not run on the GPU ({model}): {fault}"
        if device == "gpu":
            raise ValueError(f"device: {cause}. Choose 'cpu'")
        return cpu._replace(warnings=(f"{cause}. The CPU runs them",))
    from iqi_sionna._support.backend import device_bytes

    return Machine("gpu", f"GPU ({model})", len(gpus), versions, device_bytes("GPU"))


def _xla_fault(device: str) -> str:
    """Why it cannot compile there. Apple's plug-in has no XLA, and CUDA may lack a library."""
    tf = load_tensorflow()
    try:
        with tf.device(device):
            tf.function(tf.math.log, jit_compile=True)(tf.ones(2)).numpy()
    except (tf.errors.OpError, RuntimeError) as error:
        return " ".join(str(error).split())[-200:].rstrip(".")
    return ""


def may_have_gpu(device: str, is_remote: bool) -> bool:
    """Whether `device` could turn out to be one, as far as is known without loading TensorFlow."""
    if device != "auto" or is_remote:
        return device != "cpu"
    if "tensorflow" in sys.modules:
        return bool(load_tensorflow().config.get_visible_devices("GPU"))
    return find_library("cuda") is not None


def processor() -> list[str]:
    """What tells this kind of CPU from another."""
    described = [platform.node(), platform.processor()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        names = ("model name", "flags", "Features", "CPU part")
        return sorted({line for line in lines if line.startswith(names)}) or described
    return described


def num_cores() -> int:
    """The cores that this process may use, also within a container's quota."""
    from loky import cpu_count

    return cpu_count()
