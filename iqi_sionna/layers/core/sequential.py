"""Lets `keras.Sequential` hand the noise variance to our layers, as in `model(y, no=0.1)`."""

import inspect
from functools import wraps
from typing import Any

import keras

from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core.base import PhyLayer
from iqi_sionna.layers.core.overfit import overfit_of, set_overfit


def _takes_no(layer: Any) -> bool:
    return "no" in inspect.signature(layer.call).parameters


def call_in_sequence(model: keras.Sequential, inputs: Tensor, no: Tensor, **named: Any) -> Tensor:
    """Call the model's layers in turn. Each that has an argument `no` gets it."""
    overfit = 0.0
    for layer in model.layers:
        # A user's layer may stand between a compensator and the detector.
        overfit = overfit_of(inputs) or overfit
        set_overfit(inputs, overfit)
        if type(layer) is keras.Sequential:
            inputs = call_in_sequence(layer, inputs, no, **named)
        else:
            inputs = layer(inputs, **named, **({"no": no} if _takes_no(layer) else {}))
    return inputs


def _needs_help(model: Any) -> bool:
    """Whether it is a plain `Sequential` with a layer of ours that has an argument `no`."""
    return type(model) is keras.Sequential and any(
        (isinstance(x, PhyLayer) and _takes_no(x)) or _needs_help(x) for x in model.layers
    )


def let_sequential_pass_no() -> None:
    """Keras has no hook for this. Only calls that it would refuse with a `TypeError` change."""
    keras_call = keras.Sequential.__call__

    @wraps(keras_call)
    def call(model: keras.Sequential, *args: Any, **named: Any) -> Any:
        if "no" in named and _needs_help(model):
            return call_in_sequence(model, *args, **named)
        return keras_call(model, *args, **named)

    keras.Sequential.__call__ = call
