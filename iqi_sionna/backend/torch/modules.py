"""Our Keras layers as PyTorch modules. TensorFlow's module says what each name here does."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import keras
import torch

from iqi_sionna.backend.torch.tensors import hold


class NativeLayer:
    """Keras would list a weight under its layer's running number, which no other instance has."""

    variables: list[Any]

    def _track_variables(self) -> None:
        seen, by_name = Counter[str](), {}
        for variable in self.variables:
            name = variable.name.replace(".", "_")
            by_name[f"{name}_{seen[name]}" if seen[name] else name] = variable
            seen[name] += 1
        self._torch_params = torch.nn.ParameterDict({k: x.value for k, x in by_name.items()})
        self._torch_params.register_load_state_dict_post_hook(partial(_rebind, by_name))

    def _post_track_variable(self, variable: Any) -> None:
        self._track_variables()

    _post_untrack_variable = _post_track_variable

    def show_modules(self, parts: Sequence[Any]) -> None:
        modules = [x for x in parts if isinstance(x, torch.nn.Module)]
        others = torch.nn.ModuleList(x for x in modules if not isinstance(x, keras.Layer))
        hold(self, "own_modules", others)

    def show_weights(self) -> None:
        # Keras makes this container when it is first asked for, or else at the first call.
        self._track_variables()


def _rebind(variables: dict[str, Any], parameters: Any, _: Any) -> None:
    """With `assign=True`, a checkpoint replaces the parameters behind Keras's back."""
    for name, variable in variables.items():
        if parameters[name] is not variable.value:
            variable.assign(parameters[name].detach())
            parameters[name] = variable.value


is_in_users_graph = torch.compiler.is_dynamo_compiling


@contextmanager
def as_in_inference(part: Any) -> Iterator[None]:
    # Keras's own layers get `training=False`.
    is_plain_module = isinstance(part, torch.nn.Module) and not isinstance(part, keras.Layer)
    training = [x for x in part.modules() if x.training] if is_plain_module else []
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True


class _Endless(torch.utils.data.IterableDataset):
    def __init__(self, batches: Callable[[], Iterator[Any]]) -> None:
        self._batches = batches

    def __iter__(self) -> Iterator[Any]:
        return self._batches()


def endless_dataset(batches: Callable[[], Iterator[Any]], example: Any) -> Any:
    return torch.utils.data.DataLoader(_Endless(batches), batch_size=None, collate_fn=tuple)
