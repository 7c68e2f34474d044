"""A part's fingerprint, from the operations of one call on PyTorch."""

import hashlib
from collections.abc import Callable
from typing import Any

import keras
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from iqi_sionna._support.fingerprint import UNKNOWN, Fingerprint, weights_digest
from iqi_sionna.backend.torch.tensors import Tensor, constant, to_numpy


class _Trace(TorchDispatchMode):
    """A digest of the operations that run within, their wiring, and the tensors that they find."""

    def __init__(self) -> None:
        super().__init__()
        self.digest, self.weights, self._steps = hashlib.sha256(), list[Any](), 0
        self._origins = WeakIdKeyDictionary()

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), named: Any = None) -> Any:
        named, self._steps = named or {}, self._steps + 1
        inputs = [*map(self._name, keras.tree.flatten([args, named]))]
        self.digest.update(repr([str(operation), inputs]).encode())
        outputs = operation(*args, **named)
        for port, x in enumerate(filter(torch.is_tensor, keras.tree.flatten(outputs))):
            self._origins[x] = f"{self._steps}:{port}"
        return outputs

    def _name(self, x: Any) -> str:
        if not torch.is_tensor(x):
            return "generator" if isinstance(x, torch.Generator) else repr(x)
        if x not in self._origins:
            if isinstance(x, torch.nn.Parameter):
                self.weights.append(to_numpy(x).copy())
            self._origins[x] = weights_digest([to_numpy(x)])
        return self._origins[x]


def fingerprint_of_call(owner: Any, function: Callable[[Tensor], Any]) -> Fingerprint:
    """Record a call of a `function` of one real number. One that gives no tensors is `UNKNOWN`."""
    try:
        with _Trace() as trace:
            outputs = function(constant(10.0, "float32"))
    except Exception:
        return UNKNOWN
    if not all(map(torch.is_tensor, keras.tree.flatten(outputs))):
        return UNKNOWN
    return Fingerprint(weights_digest(trace.weights), trace.digest.hexdigest()[:16])
