"""Tensors on PyTorch. TensorFlow's module of this name says what each function does."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeAlias

import keras
import numpy as np
import torch
from keras import ops
from sionna.phy import Block, config

Tensor: TypeAlias = Any

# Keras would otherwise round 64 bits to 32 without a word. TensorFlow has only this mode.
keras.config.set_x64_mode("explicit_x64")


eagerly = contextlib.nullcontext
fft, ifft, sinc = torch.fft.fft, torch.fft.ifft, torch.sinc


def is_compiling() -> bool:
    return False


def materialize(x: Tensor, frames: int | None = None) -> Tensor:
    return x


def sum_last_axis(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def take_rows(x: Tensor, indices: Tensor) -> Tensor:
    return x[indices]


def make_complex(real: Tensor, imag: Tensor) -> Tensor:
    # The conversion brings a layer's weights to the device of its input.
    return ops.convert_to_tensor(torch.complex(real, imag))


def constant(value: Any, dtype: Any) -> Tensor:
    # The copy has no negative strides, which PyTorch refuses.
    return ops.convert_to_tensor(np.array(value), dtype)


def constant_like(values: tuple[Any, ...], x: Tensor) -> Tensor:
    return _kept_constant(values, x.dtype, x.device)


@cache
def _kept_constant(values: tuple[Any, ...], dtype: Any, device: Any) -> Tensor:
    """Making these anew in each step would take 40 % of a recursion's time."""
    # A tensor from inference mode could not serve a later gradient.
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


def flip(x: Tensor, *axes: int) -> Tensor:
    return torch.flip(x, axes)


def _device() -> torch.device:
    """Return where Keras puts a new tensor now."""
    return ops.zeros(()).device


def is_on_gpu() -> bool:
    return _device().type not in ("cpu", "meta")


def sublayers(layer: Any) -> list[Any]:
    return layer._flatten_layers()


def has_value(x: Tensor) -> bool:
    return not (getattr(x, "is_meta", False) or torch.compiler.is_compiling())


def to_numpy(x: Any) -> Any:
    return x.numpy(force=True) if torch.is_tensor(x) else np.asarray(x)


def on_device_of(*parts: Any) -> contextlib.AbstractContextManager[Any]:
    if keras.config.x64_mode() == "off":
        raise ValueError(
            "Keras's x64_mode has been switched off, which would round phases and double "
            "precision to 32 bits: call keras.config.set_x64_mode('explicit_x64')"
        )
    placed = (x for x in parts if isinstance(x, torch.Tensor | torch.nn.Module))
    return next((keras.device(str(x.device)) for x in placed), contextlib.nullcontext())


def hold(layer: Any, name: str, block: Any) -> None:
    # As PyTorch's own submodule, it still shows its parameters.
    torch.nn.Module.__setattr__(layer, name, block)


def show_weights(layer: Any) -> None:
    # Keras makes this container when it is first asked for, or else at the first call.
    _ = layer.torch_params


def working_method(part: Any) -> Any:
    if isinstance(part, keras.Layer) or getattr(type(part), "forward", None) is Block.forward:
        return part.call
    return part.forward if isinstance(part, torch.nn.Module) else part


def _drawn(draw: Callable[..., Tensor], shape: Sequence[int], dtype: Any) -> Tensor:
    name = str(_device())
    device = name if name in config.available_devices else config.device
    dtype = getattr(torch, keras.backend.standardize_dtype(dtype))
    drawn = draw(tuple(shape), generator=config.torch_rng(device), dtype=dtype, device=device)
    return ops.convert_to_tensor(drawn)


def normal(shape: Sequence[int], dtype: Any, deviation: float = 1.0) -> Tensor:
    return deviation * _drawn(torch.randn, shape, dtype)


def uniform(shape: Sequence[int], dtype: Any) -> Tensor:
    return _drawn(torch.rand, shape, dtype)
