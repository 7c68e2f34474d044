"""Loops on PyTorch. TensorFlow's module of this name says what each function does."""

from collections.abc import Callable
from typing import Any

import keras
import torch

from iqi_sionna.backend.torch.tensors import Tensor

Step = Callable[[Any, Any], tuple[Any, Any]]


def repeat(count: int, step: Callable[[Tensor, Any], Any], state: Any) -> Any:
    for index in range(count):
        state = step(index, state)
    return state


def scan(step: Step, state: Any, inputs: Any) -> tuple[Any, Any]:
    """Run `state, output = step(state, input)` along the first axis of the nest `inputs`.

    Returns the last state and the stacked outputs.
    """
    outputs = []
    for items in zip(*(x.unbind() for x in keras.tree.flatten(inputs)), strict=True):
        state, output = step(state, keras.tree.pack_sequence_as(inputs, items))
        outputs.append(keras.tree.flatten(output))
    stacked = [torch.stack(each) for each in zip(*outputs, strict=True)]
    return state, keras.tree.pack_sequence_as(output, stacked)


def blockwise(advance: Step, state: Any, inputs: Any) -> tuple[Any, Any]:
    return advance(state, inputs)
