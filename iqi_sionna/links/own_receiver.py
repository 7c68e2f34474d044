"""Calls a user's receiver in the way that it wants: with `(y, no)`, `[y, no]` or `y` alone."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import keras
import tensorflow as tf

from iqi_sionna._support.backend import Tensor
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.layers.core import Compensator
from iqi_sionna.layers.core.saving import name_of
from iqi_sionna.links.own_parts import (
    call_part,
    model_inputs,
    require_complex_input,
    signature_of,
)

Call = Callable[[Tensor, Tensor], Tensor]
_NOT_NOISE = ("training", "mask", "initial_state")


class OwnReceiver:
    """`(y, no) -> LLRs`, for any layer, model or function. `shape` is that of one frame's `y`."""

    def __init__(self, part: Any, shape: tuple[int, ...], dtype: str) -> None:
        if not callable(part):
            raise ValueError(f"receiver must be a name, a layer or a function, got {part!r}")
        require_complex_input(part, shape, dtype)
        self._part, self._shape, self._dtype = part, shape, tf.as_dtype(dtype)
        self._call = self._evident_call()

    def __call__(self, y: Tensor, no: Tensor) -> Tensor:
        self._call = self._call or self._try_calls(y.shape[0])
        llrs = self._call(y, no)
        if not tf.is_tensor(llrs) or llrs.dtype.is_complex:
            got = llrs.dtype.name if tf.is_tensor(llrs) else type(llrs).__name__
            raise ValueError(f"the receiver must give one real tensor of LLRs, got {got}")
        return tf.cast(llrs, self._dtype.real_dtype)

    def build(self) -> tf.TensorShape | None:
        """Give a layer its weights now, and the shape of its output.

        One that needs the real batch size is left to the first call, which also shows its errors.
        """
        if isinstance(self._part, keras.Layer) and not getattr(self._part, "stateful", False):
            with suppress(Exception):
                return self._trace(self, None).structured_outputs.shape
        return None

    def warnings(self, needs_llrs: bool) -> Iterator[str]:
        """Why its outputs may not be the LLRs that a decoder or a loss takes them for."""
        layers = list(self._part._flatten_layers()) if isinstance(self._part, keras.Layer) else []
        overfits = [each.overfit for each in layers if isinstance(each, Compensator)]
        detectors = [each for each in layers if isinstance(each, DifferentialDetector)]
        if needs_llrs and any(getattr(layer, "hard_out", False) for layer in layers):
            yield "this link needs LLRs, but its receiver has a layer with hard_out=True"
        elif needs_llrs and any(overfits) and any(not each.overfit for each in detectors):
            yield (
                "the LLRs behind an adaptive compensator are too sure of themselves: give the "
                "DifferentialDetector overfit=compensator.overfit"
            )

    def _evident_call(self) -> Call | None:
        if isinstance(self._part, keras.Sequential):
            return self._in_sequence
        if inputs := model_inputs(self._part):
            if len(inputs) > 2:
                raise ValueError(f"a receiver takes y, or y and no, not {len(inputs)} inputs")
            return self._by_inputs
        return self._apart if _takes_two(self._part) else None

    def _try_calls(self, batch_size: int | None) -> Call:
        # A function of `y` fails on a pair, while one of a pair may index the frames of `y`.
        with suppress(Exception):
            self._trace(self._as_pair, batch_size)
            return self._as_pair
        try:
            self._trace(self._alone, batch_size)
        except Exception as error:
            try:
                self._trace(self._as_pair, batch_size)
            except Exception as other:
                error.add_note(
                    f"That was {name_of(self._part)}(y). With [y, no], it gave {other!r:.500}"
                )
            raise
        return self._alone

    def _trace(self, call: Call, batch_size: int | None) -> Any:
        # Two frames could pass for the pair [y, no].
        size = 3 if batch_size is None else batch_size
        y, no = tf.TensorSpec((size, *self._shape), self._dtype), self._dtype.real_dtype
        traced = tf.function(lambda y, no: call(y, no), autograph=False)
        return traced.get_concrete_function(y, tf.TensorSpec((), no))

    def _apart(self, y: Tensor, no: Tensor) -> Tensor:
        return call_part(self._part, y, no)

    def _alone(self, y: Tensor, no: Tensor) -> Tensor:
        return call_part(self._part, y)

    def _as_pair(self, y: Tensor, no: Tensor) -> Tensor:
        return call_part(self._part, [y, _for_each_frame(no, y, 1)])

    def _in_sequence(self, y: Tensor, no: Tensor) -> Tensor:
        # `Sequential` itself would pass on nothing but `y`.
        for layer in self._part.layers:
            signature = signature_of(layer)
            y = call_part(
                layer, y, **({"no": no} if signature and "no" in signature.parameters else {})
            )
        return y

    def _by_inputs(self, y: Tensor, no: Tensor) -> Tensor:
        grid = max(model_inputs(self._part), key=lambda x: len(x.shape))
        inputs = keras.tree.map_structure(
            lambda x: y if x is grid else _for_each_frame(no, y, len(x.shape)), self._part.input
        )
        return call_part(self._part, inputs)


def _takes_two(part: Any) -> bool:
    signature = signature_of(part)
    if signature is None:
        return True
    try:
        given = signature.bind("y", "no").arguments
    except TypeError:
        return False
    is_layer = isinstance(part, keras.Layer)
    return not (is_layer and any(name in given for name in _NOT_NOISE)) and not inspect.isclass(
        part
    )


def _for_each_frame(no: Tensor, y: Tensor, rank: int) -> Tensor:
    each = tf.broadcast_to(tf.reshape(no, [-1]), tf.shape(y)[:1])
    return tf.reshape(each, [y.shape[0] or -1] + [1] * (rank - 1))
