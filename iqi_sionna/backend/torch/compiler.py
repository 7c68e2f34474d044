"""Functions on PyTorch. TensorFlow's modules say what each name here does."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from keras import tree

from iqi_sionna._support.generation import generation
from iqi_sionna.backend.torch import replays
from iqi_sionna.backend.torch.recording import Recording, current_recording, is_traced_by_others
from iqi_sionna.backend.torch.tensors import Tensor, is_on_gpu


def compiled(function: Callable[..., Any], *_: Any) -> Callable[..., Any]:
    """Return it as it is, since it may run a user's code. Its loops compile by themselves."""
    return function


differentiable = as_graph = compiled
# A link compiles itself, so a user's `torch.compile` leaves it alone.
kept_apart = torch.compiler.disable
without_gradients = torch.no_grad


def as_stored(nest: Any) -> Any:
    return nest


unwrapped = as_stored


def is_plain_call() -> bool:
    """Autograd follows the stages as they run, so every call can take them one by one."""
    return True


def state_changes() -> int:
    recording = current_recording()
    return recording.state_changes if recording else 0


class Program:
    """`function`, which is recorded once and then replayed while it `is_described()`.

    Otherwise it is called each time, so that a user's code is as free as anywhere in PyTorch. It
    is then recorded once in each `generation`, only so that it can tell its `state_changes`.
    """

    def __init__(self, function: Callable[..., Any], is_described: Callable[[], bool]) -> None:
        self._function, self._is_described = function, is_described
        self._replays: dict[Hashable, Callable[..., Any] | None] = {}
        self._recorded_in: Any = None

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        if current_recording() or is_traced_by_others():
            return self._function(*inputs, **named)
        if not self._is_described():
            if self._recorded_in == generation():
                return self._function(*inputs, **named)
            self._recorded_in = generation()
            return recorded(self._function, *inputs, **named)[0]
        device = "cuda" if is_on_gpu() else "cpu"
        leaves = tree.flatten((inputs, named))
        kinds = *named, *map(_kind, leaves)
        # Half precision would raise the floor of every link.
        with torch.autocast(device, enabled=False):
            if device == "cpu" and kinds not in self._replays:
                outputs, recording = recorded(self._function, *inputs, **named)
                self._replays[kinds] = _replay(recording, outputs) if recording.can_replay else None
                return outputs
            replay = self._replays[kinds] if device == "cpu" else None
            if replay is None:
                return self._function(*inputs, **named)
            return replay(*filter(torch.is_tensor, leaves))


def _kind(x: Any) -> Any:
    if not torch.is_tensor(x):
        return type(x), x
    return x.shape, x.dtype, x.requires_grad and torch.is_grad_enabled()


def _with_tensors(nest: Any, is_tensor: Callable[[Any], bool], tensors: Any) -> Any:
    each = iter(tensors)
    leaves = [next(each) if is_tensor(x) else x for x in tree.flatten(nest)]
    return tree.pack_sequence_as(nest, leaves)


def recorded(function: Callable[..., Any], *inputs: Any, **named: Any) -> tuple[Any, Recording]:
    """Return `function(*inputs, **named)`, and the recording of that call."""
    recording, outputs = Recording(), None

    def flat(*tensors: Tensor) -> list[Tensor]:
        nonlocal outputs
        given, by_name = _with_tensors((inputs, named), torch.is_tensor, tensors)
        outputs = function(*given, **by_name)
        return [*filter(torch.is_tensor, tree.flatten(outputs))]

    recording.run(flat, [*filter(torch.is_tensor, tree.flatten((inputs, named)))])
    return outputs, recording


def _replay(recording: Recording, outputs: Any) -> Callable[..., Any]:
    run, captured = replays.keep(recording), recording.captured
    like = tree.map_structure(lambda x: ... if torch.is_tensor(x) else x, outputs)
    return lambda *tensors: _with_tensors(like, lambda x: x is ..., run(*tensors, *captured))
