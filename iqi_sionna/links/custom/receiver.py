"""Calls a user's receiver in the way that it wants: with `(y, no)`, `[y, no]` or `y` alone."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import keras
import numpy as np
from keras import ops

from iqi_sionna.backend.programs import output_shape
from iqi_sionna.backend.tensors import Tensor, dtype_name, is_complex
from iqi_sionna.layers.core import Detector
from iqi_sionna.layers.core.base import Shape
from iqi_sionna.layers.core.sequential import call_in_sequence
from iqi_sionna.links.custom.parts import (
    call_part,
    layers_in,
    model_inputs,
    require_complex_input,
    signature_of,
    takes_blocks,
)
from iqi_sionna.spec.parts import name_of

Call = Callable[[Tensor, Tensor], Tensor]
_NOT_NOISE = ("training", "mask", "initial_state")
_NOISE_NAMES = re.compile(r"^n[o0_]|noise|var|sigma", re.IGNORECASE)


class CustomReceiver:
    """`(y, no) -> LLRs`, for any layer, model or function. `shape` is that of one frame's `y`."""

    def __init__(self, part: Any, shape: tuple[int, ...], dtype: str) -> None:
        if not callable(part):
            raise ValueError(f"receiver must be a name, a layer or a function, got {part!r}")
        require_complex_input(part, shape, dtype)
        self._part, self._shape, self._dtype = part, shape, dtype
        self._real_dtype = np.finfo(dtype).dtype.name
        signature = signature_of(part)
        self._parameters = list(signature.parameters.values()) if signature else []
        self._call = self._evident_call(signature)

    def __call__(self, y: Tensor, no: Tensor) -> Tensor:
        self._call = self._call or self._try_calls(y.shape[0])
        llrs = self._call(y, no)
        if not ops.is_tensor(llrs) or is_complex(llrs):
            got = dtype_name(llrs.dtype) if ops.is_tensor(llrs) else type(llrs).__name__
            raise ValueError(f"the receiver must give one real tensor of LLRs, got {got}")
        return ops.cast(llrs, self._real_dtype)

    @property
    def overrides_call(self) -> bool:
        """Whether it is a subclass of something that a link would otherwise not call."""
        if isinstance(self._part, keras.Sequential):
            return type(self._part).call is not keras.Sequential.call
        return isinstance(self._part, Detector) and not takes_blocks(self._part)

    def build(self) -> Shape | None:
        """Give a layer its weights now, and the shape of its output.

        One that needs the real batch size is left to the first call, which also shows its errors.
        """
        if isinstance(self._part, keras.Layer) and not getattr(self._part, "stateful", False):
            with suppress(Exception):
                return self._trace(self, None)
        return None

    def warnings(self, needs_llrs: bool) -> Iterator[str]:
        """Why it may not do what a link takes it for."""
        if needs_llrs and any(getattr(x, "hard_out", False) for x in layers_in(self._part)):
            yield "this link needs LLRs, but its receiver has a layer with hard_out=True"
        for second in self._parameters[1:2] if self._call == self._apart else ():
            is_optional = second.default is not second.empty and second.kind != second.KEYWORD_ONLY
            if is_optional and not _NOISE_NAMES.search(second.name):
                yield (
                    f"the receiver's second argument, {second.name}, gets the noise variance in "
                    "place of its default. If that is meant, call it no; else make it keyword-only"
                )

    def _evident_call(self, signature: inspect.Signature | None) -> Call | None:
        if isinstance(self._part, keras.Sequential):
            return self._alone if self.overrides_call else self._in_sequence
        if inputs := model_inputs(self._part):
            if len(inputs) > 2:
                raise ValueError(f"a receiver takes y, or y and no, not {len(inputs)} inputs")
            return self._by_inputs
        return self._apart if _takes_two(self._part, signature) else None

    def _try_calls(self, batch_size: int | None) -> Call:
        """One argument is `y` or the pair. Its name or annotation tells which to try first."""
        named = [f"{each.name} {each.annotation}" for each in self._parameters[:1]]
        is_grid = any(re.match(r"(y|grid) (?!.*(list|tuple|sequence))", x.lower()) for x in named)
        # A function of `y` fails on a pair, while one of a pair may index the frames of `y`.
        calls = [self._alone, self._as_pair] if is_grid else [self._as_pair, self._alone]
        errors: dict[Call, Exception] = {}
        for call in calls:
            try:
                self._trace(call, batch_size)
            except Exception as error:
                errors[call] = error
            else:
                return call
        note = f"That was {name_of(self._part)}(y). With [y, no], it gave {errors[self._as_pair]!r}"
        errors[self._alone].add_note(note[:600])
        raise errors[self._alone]

    def _trace(self, call: Call, batch_size: int | None) -> Shape:
        # Two frames could pass for the pair [y, no].
        size = 3 if batch_size is None else batch_size
        y = keras.KerasTensor((size, *self._shape), self._dtype)
        return output_shape(call, y, keras.KerasTensor((), self._real_dtype))

    def _apart(self, y: Tensor, no: Tensor) -> Tensor:
        return call_part(self._part, y, no)

    def _alone(self, y: Tensor, no: Tensor) -> Tensor:
        return call_part(self._part, y)

    def _as_pair(self, y: Tensor, no: Tensor) -> Tensor:
        return call_part(self._part, [y, _for_each_frame(no, y, 1)])

    def _in_sequence(self, y: Tensor, no: Tensor) -> Tensor:
        return call_in_sequence(self._part, y, no, training=False)

    def _by_inputs(self, y: Tensor, no: Tensor) -> Tensor:
        grid = max(model_inputs(self._part), key=lambda x: len(x.shape))
        inputs = keras.tree.map_structure(
            lambda x: y if x is grid else _for_each_frame(no, y, len(x.shape)), self._part.input
        )
        return call_part(self._part, inputs)


def _takes_two(part: Any, signature: inspect.Signature | None) -> bool:
    if signature is None:
        return True
    try:
        given = signature.bind("y", "no").arguments
    except TypeError:
        return False
    is_keras_argument = isinstance(part, keras.Layer) and any(x in given for x in _NOT_NOISE)
    return not is_keras_argument and not inspect.isclass(part)


def _for_each_frame(no: Tensor, y: Tensor, rank: int) -> Tensor:
    each = ops.broadcast_to(ops.reshape(no, [-1]), ops.shape(y)[:1])
    return ops.reshape(each, [y.shape[0] or -1] + [1] * (rank - 1))
