"""What a call on PyTorch tells of a part. TensorFlow's module says what each function does."""

import hashlib
from collections.abc import Callable
from typing import Any

import keras
import torch
from keras import ops
from torch import fx

from iqi_sionna._support.fingerprint import UNKNOWN, Fingerprint, weights_digest
from iqi_sionna.backend.torch.compiler import recorded
from iqi_sionna.backend.torch.recording import Recording
from iqi_sionna.backend.torch.stream import keeping_generators
from iqi_sionna.backend.torch.tensors import Tensor, constant, to_numpy

# A user's part is called for each batch, so no draw of its own stays frozen.
FREEZES_DRAWS = False


def _tried(function: Callable[..., Any], inputs: Any) -> tuple[Any, Recording]:
    """Call it with ones for each symbolic tensor, and leave its state and the generators alone."""

    def example(x: Any) -> Any:
        if not keras.backend.is_keras_tensor(x):
            return x
        return ops.ones(x.shape, x.dtype)

    # Dynamo would give up for good on a compiled link that it meets within a recording.
    with keeping_generators(), torch.no_grad(), torch.compiler.set_stance("force_eager"):
        outputs, recording = recorded(function, *keras.tree.map_structure(example, inputs))
        for tensor, before in reversed(recording.changed):
            tensor.copy_(before)
    return outputs, recording


def output_shape(function: Callable[..., Any], *inputs: Any) -> tuple[int, ...]:
    return tuple(getattr(_tried(function, inputs)[0], "shape", ()))


def _of_recording(recording: Recording, with_state: bool) -> Fingerprint:
    found = recording.captured
    weights = [x for x in found if isinstance(x, torch.nn.Parameter)]
    if recording.changed and not with_state:
        weights = [x for x in weights if x.requires_grad]
    left_out = {id(x) for x, _ in recording.changed}
    constants = (
        x for x in found if not isinstance(x, torch.nn.Parameter) and id(x) not in left_out
    )
    values = [weights_digest([to_numpy(x)]) for x in constants]
    graph = hashlib.sha256(repr([recording.digest, values]).encode()).hexdigest()[:16]
    return Fingerprint(weights_digest(map(to_numpy, weights)), graph)


def fingerprint(
    function: Callable[..., Any], *inputs: Any, with_state: bool = False
) -> Fingerprint:
    recording = _tried(function, inputs)[1]
    return UNKNOWN if _reads_inputs(recording) else _of_recording(recording, with_state)


def fingerprint_of_call(owner: Any, function: Callable[[Tensor], Any]) -> Fingerprint:
    try:
        outputs, recording = _tried(function, [constant(10.0, "float32")])
    except Exception:
        return UNKNOWN
    if _reads_inputs(recording) or not all(map(torch.is_tensor, keras.tree.flatten(outputs))):
        return UNKNOWN
    return _of_recording(recording, with_state=False)


def _reads_inputs(recording: Recording) -> bool:
    """Tell whether Python has got a number that follows from the inputs, and so may act on it."""
    inputs = recording.graph.find_nodes(op="placeholder", sort=True)
    following: set[fx.Node] = set(inputs[: len(inputs) - len(recording.captured)])
    for node in recording.graph.nodes:
        if following.intersection(node.all_input_nodes):
            following.add(node)
    return not following.isdisjoint(recording.reads)
