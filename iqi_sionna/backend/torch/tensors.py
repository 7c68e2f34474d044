"""Tensors on PyTorch. TensorFlow's module of this name says what each function does."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

import keras
import numpy as np
import torch
from keras import ops
from keras.src.backend.torch.ops.core import get_device
from sionna.phy import Block, Object, config

from iqi_sionna.backend.torch import lanes
from iqi_sionna.backend.torch.recording import as_one_step, current_recording, unrecorded

Tensor: TypeAlias = Any

# Keras would otherwise round 64 bits to 32 without a word. TensorFlow has only this mode.
keras.config.set_x64_mode("explicit_x64")


fft, ifft, sinc = torch.fft.fft, torch.fft.ifft, torch.sinc
_shared_constants: ContextVar[dict[Any, Tensor] | None] = ContextVar("constants", default=None)


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    # A tensor from inference mode could not be changed later, nor serve a gradient.
    has_gradients = torch.is_grad_enabled()
    with unrecorded(), torch.inference_mode(False), torch.set_grad_enabled(has_gradients):
        yield


def is_compiling() -> bool:
    return current_recording() is not None


def runs_at_once() -> bool:
    return True


def in_python(function: Callable[..., Any], inputs: Sequence[Tensor], dtypes: Any) -> Any:
    return function(*inputs)


def require(holds: Tensor, message: str) -> None:
    torch._assert_async(holds, message)


def with_shape(x: Tensor, shape: Sequence[int | None]) -> Tensor:
    return x


def rotated(words: Tensor, bits: int) -> Tensor:
    return (words << bits) | ((words >> (32 - bits)) & (2**bits - 1))


def take_along_last(x: Tensor, indices: Tensor) -> Tensor:
    return torch.gather(x, -1, indices.long().expand(*x.shape[:-1], -1))


def materialize(x: Tensor, frames: int | None = None) -> Tensor:
    if not torch.is_tensor(x) or x.is_complex() or torch.compiler.is_dynamo_compiling():
        return x
    axis = lanes.lane_axis(x, frames)
    return lanes.from_lanes(as_one_step(lanes.stored, lanes.to_lanes(x, axis)), axis)


def materialize_pair(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    return x, y


def sum_last_axis(x: Tensor) -> Tensor:
    if lanes.lane_axis(x) is None:
        return x.sum(-1, keepdim=True)
    # Written out, it adds in one order, and so can be compiled with what is around it.
    count, rest = x.shape[-1], 0
    while count > 1:
        if count % 2:
            rest = rest + x[..., -1:]
        count //= 2
        x = x[..., :count] + x[..., count : 2 * count]
        x = materialize(x) if count > 3 else x
    return x + rest


def join_blocks(first: Tensor, rest: Tensor) -> Tensor:
    axis = lanes.lane_axis(rest)
    return lanes.from_lanes(torch.cat([lanes.to_lanes(x, axis) for x in (first, rest)]), axis)


def take_rows(x: Tensor, indices: Tensor) -> Tensor:
    return x[indices]


def make_complex(real: Tensor, imag: Tensor) -> Tensor:
    # The conversion brings a layer's weights to the device of its input.
    return ops.convert_to_tensor(torch.complex(real, imag))


@contextlib.contextmanager
def sharing_constants() -> Iterator[None]:
    """Within, `constant` makes each tensor once. A copy to a GPU makes the host wait for that."""
    token = _shared_constants.set({})
    try:
        yield
    finally:
        _shared_constants.reset(token)


def constant(value: Any, dtype: Any) -> Tensor:
    # The copy has no negative strides, which PyTorch refuses.
    array, shared = np.array(value), _shared_constants.get()
    with unrecorded():
        if shared is None:
            return ops.convert_to_tensor(array, dtype)
        key = array.tobytes(), array.shape, array.dtype, dtype
        if key not in shared:
            shared[key] = ops.convert_to_tensor(array, dtype)
        return shared[key]


def constant_like(values: tuple[Any, ...], x: Tensor) -> Tensor:
    return _kept_constant(values, x.dtype, x.device)


@cache
def _kept_constant(values: tuple[Any, ...], dtype: Any, device: Any) -> Tensor:
    """Making these anew in each step would take 40 % of a recursion's time."""
    with eagerly():
        return torch.tensor(values, dtype=dtype, device=device)


def flip(x: Tensor, *axes: int) -> Tensor:
    return torch.flip(x, axes)


def _device() -> torch.device:
    """Return where Keras puts a new tensor now."""
    return torch.device(get_device())


def is_on_gpu() -> bool:
    return _device().type not in ("cpu", "meta")


def sublayers(layer: Any) -> list[Any]:
    return layer._flatten_layers()


def has_value(x: Tensor) -> bool:
    if not torch.is_tensor(x):
        return True
    return not (x.is_meta or torch.compiler.is_compiling() or current_recording())


def read(weight: keras.Variable) -> Tensor:
    return ops.convert_to_tensor(weight)


def to_numpy(x: Any) -> Any:
    return x.numpy(force=True) if torch.is_tensor(x) else np.asarray(x)


def on_device_of(*parts: Any) -> contextlib.AbstractContextManager[Any]:
    if keras.config.x64_mode() == "off":
        raise ValueError(
            "Keras's x64_mode has been switched off, which would round phases and double "
            "precision to 32 bits: call keras.config.set_x64_mode('explicit_x64')"
        )
    placed = (x for x in parts if isinstance(x, torch.Tensor | Object))
    return next((keras.device(str(x.device)) for x in placed), contextlib.nullcontext())


def hold(layer: Any, name: str, block: Any) -> None:
    # As PyTorch's own submodule, it still shows its parameters.
    torch.nn.Module.__setattr__(layer, name, block)


def working_method(part: Any) -> Any:
    # That is what `torch.compile` has wrapped.
    part = getattr(part, "_orig_mod", part)
    if isinstance(part, keras.Layer) or getattr(type(part), "forward", None) is Block.forward:
        return part.call
    return part.forward if isinstance(part, torch.nn.Module) else part


def _drawn(draw: Callable[..., Tensor], shape: Sequence[int], dtype: Any) -> Tensor:
    name = str(ops.zeros(()).device)
    device = name if name in config.available_devices else config.device
    dtype = getattr(torch, keras.backend.standardize_dtype(dtype))
    drawn = draw(tuple(shape), generator=config.torch_rng(device), dtype=dtype, device=device)
    return ops.convert_to_tensor(drawn)


def normal(shape: Sequence[int], dtype: Any, deviation: float = 1.0) -> Tensor:
    return deviation * _drawn(torch.randn, shape, dtype)


def uniform(shape: Sequence[int], dtype: Any) -> Tensor:
    return _drawn(torch.rand, shape, dtype)
