"""The processors that PyTorch runs on. TensorFlow's module says what each function does."""

import contextlib
from typing import Any

import keras
import torch
from sionna.phy import config

DeviceError = torch.OutOfMemoryError
NO_GPU_FOUND = "Sionna runs on the CPU here. Set sionna.phy.config.device before building the links"
fft_slots = contextlib.nullcontext


def on_device(device: str) -> contextlib.AbstractContextManager[Any]:
    if device == "cpu" and config.device != "cpu":
        raise ValueError(
            f"device: Sionna builds its blocks on {config.device}. For the CPU, set "
            "sionna.phy.config.device = 'cpu' before building the links"
        )
    return keras.device(config.device)


def gpu_names() -> list[str]:
    count = torch.cuda.device_count() if config.device != "cpu" else 0
    return [torch.cuda.get_device_name(index) for index in range(count)]


def device_fault(kind: str) -> str:
    return ""


def device_bytes(kind: str) -> int:
    return torch.cuda.mem_get_info(config.device)[0]


def is_out_of_memory(error: Any) -> bool:
    return True


def wait_for_devices() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
