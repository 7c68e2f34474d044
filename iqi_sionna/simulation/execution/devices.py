"""Choosing what TensorFlow runs on."""

import platform
from contextlib import suppress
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
