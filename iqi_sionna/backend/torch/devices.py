"""The processors that PyTorch runs on. TensorFlow's module says what each function does."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import keras
import torch
from sionna.phy import config

DeviceError = torch.OutOfMemoryError
NO_GPU_FOUND = "Sionna runs on the CPU here. Set sionna.phy.config.device before building the links"
# Python calls each step of a loop, so more batches at once would only wait for its lock.
_MOST_THREADS = 2
fft_slots = contextlib.nullcontext


def on_device(device: str) -> contextlib.AbstractContextManager[Any]:
    if device == "cpu" and config.device != "cpu":
        raise ValueError(
            f"device: Sionna builds its blocks on {config.device}. For the CPU, set "
            "sionna.phy.config.device = 'cpu' before building the links"
        )
    return keras.device(config.device)


def current_place() -> str:
    return str(keras.ops.zeros(()).device)


def caller_modes() -> dict[str, Any]:
    enabled = (kind for kind in ("cpu", "cuda") if torch.is_autocast_enabled(kind))
    return {kind: torch.get_autocast_dtype(kind) for kind in enabled}


@contextlib.contextmanager
def counting(modes: dict[str, Any]) -> Iterator[None]:
    with torch.no_grad(), contextlib.ExitStack() as stack:
        for kind, dtype in modes.items():
            stack.enter_context(torch.autocast(kind, dtype))
        yield


def chosen_gpu() -> int | None:
    return torch.device(config.device).index


def gpu_names() -> list[str]:
    if config.device == "cpu":
        return []
    chosen = chosen_gpu()
    others = (index for index in range(torch.cuda.device_count()) if index != chosen)
    return [torch.cuda.get_device_name(index) for index in (chosen, *others)]


def device_fault(kind: str) -> str:
    return ""


def device_bytes(kind: str) -> int:
    return _free_bytes(config.device)


@cache
def _free_bytes(device: str) -> int:
    # PyTorch keeps what its tensors have freed, which the driver counts as used.
    kept = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + kept


def is_out_of_memory(error: Any) -> bool:
    return True


def wait_for_devices() -> None:
    if config.device != "cpu":
        torch.cuda.synchronize(config.device)


@contextlib.contextmanager
def sharing_cores(threads: int, is_built_in: bool) -> Iterator[int]:
    # A user's code need not be safe in threads, and its large operations want all the cores.
    before = torch.get_num_threads()
    threads = min(threads, _MOST_THREADS, before) if is_built_in else 1
    # A new thread starts with this number.
    torch.set_num_threads(before // threads)
    try:
        yield threads
    finally:
        torch.set_num_threads(before)


def side_by_side(function: Callable[[int], Any], indices: range) -> list[Any]:
    has_gradients, device = torch.is_grad_enabled(), current_place()

    def as_here(index: int) -> Any:
        with torch.set_grad_enabled(has_gradients), keras.device(device):
            return function(index)

    with sharing_cores(len(indices), True) as threads, ThreadPoolExecutor(threads) as executor:
        return list(executor.map(as_here, indices))
