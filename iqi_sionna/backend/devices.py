"""Choosing what the links run on."""

import platform
import sys
from contextlib import suppress
from ctypes.util import find_library
from importlib import metadata
from typing import Any, NamedTuple

from iqi_sionna.backend import DISTRIBUTIONS, backend_name, is_loaded, load_backend


class Machine(NamedTuple):
    """Where batches run."""

    device: str
    name: str
    num_gpus: int
    versions: dict[str, str]
    # The memory of the first GPU.
    gpu_bytes: int = 0
    warnings: tuple[str, ...] = ()
    # The GPU that Sionna has been given, where it takes one.
    chosen_gpu: int | None = None


def on_device(device: str) -> Any:
    """Return a context that keeps a CPU run off the GPU."""
    return load_backend().on_device(device)


def inspect_machine(device: str) -> Machine:
    """Return what `device` means in this process, and refuse a GPU that is not there."""
    backend, name = load_backend(), backend_name()
    versions = {"python": platform.python_version()}
    for package in (DISTRIBUTIONS[name], "sionna", name, "keras", "numpy", "scipy"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    cpu = Machine("cpu", f"CPU ({platform.machine()})", 0, versions)
    gpus = backend.gpu_names() if device != "cpu" else []
    if device == "gpu" and not gpus:
        raise ValueError(
            f"device: 'gpu' was asked for, but {backend.NO_GPU_FOUND}; or choose 'cpu'"
        )
    if not gpus:
        return cpu
    fault = backend.device_fault("GPU")
    if fault:
        cause = f"XLA, which all links need, does not run on the GPU ({gpus[0]}): {fault}"
        if device == "gpu":
            raise ValueError(f"device: {cause}. Choose 'cpu'")
        return cpu._replace(warnings=(f"{cause}. The CPU runs them",))
    machine = Machine("gpu", f"GPU ({gpus[0]})", len(gpus), versions, backend.device_bytes("GPU"))
    return machine._replace(chosen_gpu=backend.chosen_gpu())


def may_have_gpu(device: str, is_remote: bool) -> bool:
    """Tell whether `device` could turn out to be a GPU, without loading the backend."""
    if device != "auto" or is_remote:
        return device != "cpu"
    if is_loaded():
        return bool(load_backend().gpu_names())
    return find_library("cuda") is not None


def sionna_precision() -> str:
    """Return Sionna's setting in this process, without loading it."""
    return sys.modules["sionna.phy"].config.precision if "sionna.phy" in sys.modules else "single"


def caller_modes() -> dict[str, Any]:
    """Return the backend's settings in this thread, without loading it."""
    return load_backend().caller_modes() if is_loaded() else {}


def processor() -> list[str]:
    """Return what tells this kind of CPU from another."""
    described = [platform.node(), platform.processor()]
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        names = ("model name", "flags", "Features", "CPU part")
        return sorted({line for line in lines if line.startswith(names)}) or described
    return described


def num_cores() -> int:
    """Count the cores that this process may use, also within a container's quota."""
    from loky import cpu_count

    return cpu_count()
