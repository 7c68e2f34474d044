"""Compiled code that follows a user's parts, which may change between two runs."""

import uuid
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from iqi_sionna._support.generation import generation
from iqi_sionna.backend.tensorflow.compiler import Compiled
from iqi_sionna.backend.tensorflow.graphs import computation_digest


class Program:
    """`Compiled(function)`, which is traced again in each `generation` unless `is_described()`.

    A trace holds the Python values that were read at its time. If the new one is equal, the old
    code stays, and nothing is compiled.
    """

    def __init__(self, function: Callable[..., Any], is_described: Callable[[], bool]) -> None:
        self._function, self._is_described = function, is_described
        self._compiled = Compiled(self._function)
        self._described_in: uuid.UUID | None = None
        # By the identity of each trace.
        self._checked_in: dict[int, uuid.UUID] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__getattribute__("_compiled"), name)

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        if self._described_in == generation() or self._is_described():
            self._described_in = generation()
            return self._compiled(*inputs, **named)
        traced = self.get_concrete_function(*inputs, **named)
        if foreign_variables(traced):
            return call_with_local_variables(traced, *inputs, **named)
        return self._compiled(*inputs, **named)

    def get_concrete_function(self, *inputs: Any, **named: Any) -> Any:
        """Return the trace for these inputs, of the function as it is in this generation."""
        traces = self._compiled.experimental_get_tracing_count()
        traced = self._compiled.get_concrete_function(*inputs, **named)
        is_old = traces == self._compiled.experimental_get_tracing_count()
        if is_old and self._checked_in.get(id(traced)) != generation() and not self._is_described():
            fresh = Compiled(self._function)
            again = fresh.get_concrete_function(*inputs, **named)
            if _meaning(again) != _meaning(traced):
                self._compiled, self._checked_in, traced = fresh, {}, again
        self._checked_in[id(traced)] = generation()
        return traced


def foreign_variables(traced: Any) -> list[Any]:
    """Return the variables of a trace that are on another device than a call here would use."""
    if not (traced.variables and tf.executing_eagerly()):
        return []
    here = tf.zeros([2]).device
    return [variable for variable in traced.variables if variable.device != here]


def call_with_local_variables(traced: Any, *inputs: Any, **named: Any) -> Any:
    """XLA refuses a variable of another device, so this gives it copies, and then copies back."""
    foreign = foreign_variables(traced)
    copies = {id(x.handle): tf.Variable(x.numpy(), dtype=x.dtype) for x in foreign}
    captured = [copies[id(x)].handle if id(x) in copies else x for x in traced.captured_inputs]
    tensors = [x for x in tf.nest.flatten([inputs, named]) if tf.is_tensor(x)]
    outputs = traced._call_flat(tensors, captured)
    for variable in foreign:
        variable.assign(copies[id(variable.handle)])
    return outputs


def _meaning(traced: Any) -> tuple[str, list[int]]:
    variables = (x for x in traced.captured_inputs if x.dtype.name == "resource")
    return computation_digest(traced), [*map(id, variables)]
