"""Calling a user's receiver or impairment, which may be a layer, a model or a function."""

import inspect
from collections.abc import Callable, Collection
from typing import Any

import keras

from iqi_sionna.backend.tensors import (
    Tensor,
    as_in_inference,
    is_complex,
    sublayers,
    to_numpy,
    working_method,
)
from iqi_sionna.layers import SionnaLayer


def signature_of(part: Callable[..., Any]) -> inspect.Signature | None:
    """That of the method which does the work, if it can be read."""
    try:
        return inspect.signature(working_method(part))
    except (TypeError, ValueError):
        return None


def call_part(part: Callable[..., Tensor], *inputs: Any, **named: Any) -> Tensor:
    """Layers run as in inference, since a gradient runs them again and must find the same."""
    if isinstance(part, keras.Layer):
        named["training"] = False
    with as_in_inference(part):
        return part(*inputs, **named)


def takes_blocks(layer: Any) -> bool:
    """Whether a link may hand it blocks in place of calling it, as no subclass is in the way."""
    methods = filter(None, (getattr(layer, x, None) for x in ("__call__", "call", "read", "whole")))
    # A decorator copies a method's module, but not its globals.
    homes = (getattr(method, "__globals__", {}).get("__name__", "") for method in methods)
    return all(home.startswith("iqi_sionna.layers.") for home in homes)


def is_ours(part: Any) -> bool:
    """Whether it is a layer that runs only this package's code."""
    module = type(part).__module__
    return module.startswith("iqi_sionna.layers.") and not isinstance(part, SionnaLayer)


def is_described(part: Any) -> bool:
    """Whether its config and weights say all that it does."""
    return is_ours(part) and not part.is_altered


def description(layer: Any, without: Collection[str] = ()) -> str:
    """Of a layer that `is_described`: its class, arguments and weights."""
    config = {name: x for name, x in layer.get_config().items() if name not in ("name", *without)}
    return repr((type(layer).__name__, config, [x.tolist() for x in weight_values(layer)]))


def weight_values(layer: Any) -> list[Any]:
    """Return what `get_weights` does, which on PyTorch would bring a warning of NumPy's."""
    return [to_numpy(x.value).copy() for x in layer.weights]


def layers_in(part: Any) -> list[Any]:
    """The part and all that it holds, if it is a Keras layer."""
    return sublayers(part) if isinstance(part, keras.Layer) else []


def model_inputs(part: Any) -> list[keras.KerasTensor]:
    """The inputs of a Functional or a built Sequential model; none for any other part."""
    return list(getattr(part, "inputs", None) or []) if isinstance(part, keras.Model) else []


def require_complex_input(part: Any, shape: tuple[int | None, ...], dtype: str) -> None:
    """A model casts to the dtype of its `Input`, which is real unless it says otherwise."""
    if isinstance(part, keras.Sequential) and not model_inputs(part):
        layers = list(part.layers)
        while part.layers:
            part.pop(rebuild=False)
        for layer in (keras.Input(shape, dtype=dtype), *layers):
            part.add(layer)
    inputs = model_inputs(part)
    if inputs and not is_complex(max(inputs, key=lambda x: len(x.shape))):
        raise ValueError(
            f"the model {part.name!r} has a real input, so the signal would lose its imaginary "
            f"part: start it with keras.Input({list(shape)}, dtype={dtype!r})"
        )
