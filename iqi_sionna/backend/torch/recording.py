"""Records the operations of a call as a graph, while they run on real values.

Unlike `torch.compile`, this reads no Python, so Keras and a user's code cannot break the graph.
`tests/on_torch/test_compiled.py` guards the private names of PyTorch used here.
"""

import hashlib
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import torch
from torch import fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils.weak import WeakIdKeyDictionary

from iqi_sionna._support.exclusive import EXCLUSIVE

aten = torch.ops.aten
# A recorded view would hold only for the strides that its input had then.
_AS_RECORDED = dict.fromkeys([aten.view.default, aten._unsafe_view.default], aten.reshape.default)
# The ways from a tensor to Python that pass no operation.
_READERS = ("numpy", "__array__", "tolist", "__repr__", "__dlpack__")
_current: ContextVar["Recording | None"] = ContextVar("recording", default=None)
# Within `drawing_with`, the recording and its node of the generator.
_keyed: ContextVar[tuple["Recording", fx.Node] | None] = ContextVar("keyed", default=None)


def current_recording() -> "Recording | None":
    """Return the recording that operations go into here, if there is one."""
    return _current.get()


@contextmanager
def unrecorded() -> Iterator[None]:
    """Within, operations only run."""
    with ExitStack() as stack:
        if current_recording():
            stack.enter_context(_disable_current_modes())
            stack.callback(_current.reset, _current.set(None))
        yield


def is_traced_by_others() -> bool:
    """Tell whether `torch.compile`, `torch.func` or the like wants to see each operation."""
    if torch.compiler.is_dynamo_compiling() or torch.jit.is_tracing():
        return True
    modes = torch._C._len_torch_dispatch_stack() - bool(current_recording())
    return modes > 0 or torch._C._are_functorch_transforms_active()


def as_one_step(function: Callable[..., Any], *inputs: Any) -> Any:
    """Return `function(*inputs)`, which a recording holds as that call and nothing within."""
    with unrecorded():
        outputs = function(*inputs)
    if recording := current_recording():
        recording.note(function, inputs, {}, outputs)
    return outputs


def tensors_in(nest: Any) -> list[Any]:
    """Return the tensors among the arguments or the outputs of an operation."""
    if isinstance(nest, list | tuple):
        return [x for each in nest for x in tensors_in(each)]
    return [nest] if isinstance(nest, torch.Tensor) else []


class Recording(TorchDispatchMode):
    """One call. Its `graph` takes the call's tensors, and then the `captured` ones."""

    def __init__(self) -> None:
        super().__init__()
        self.graph, self._nodes = fx.Graph(), WeakIdKeyDictionary()
        # The tensors that the call has found elsewhere than in its arguments.
        self.captured: list[Any] = []
        # Those that it has changed, each with a copy from before.
        self.changed: list[tuple[Any, Any]] = []
        # The nodes whose values have reached Python, which may have acted on them.
        self.reads: list[fx.Node] = []
        # How often it has changed a captured tensor, or drawn numbers that no key decides.
        self.state_changes = 0
        self.can_replay = True
        # The replays of its loops' steps, which its own replay has to keep alive.
        self.steps: list[Any] = []
        self._last_input: fx.Node | None = None

    def run(self, function: Callable[..., list[Any]], inputs: Sequence[Any]) -> list[Any]:
        """Record `function(*inputs)`. It takes tensors, and gives a list of them."""
        # PyTorch keeps one note for the process of whether any mode is active.
        with EXCLUSIVE, unrecorded():
            # Each input needs a node of its own, even if it is another one too.
            inputs = [x[...] for x in inputs]
            for x in inputs:
                self._add_input(x)
            token = _current.set(self)
            try:
                with _Reads(), self:
                    outputs = function(*inputs)
            finally:
                _current.reset(token)
        self.graph.output(self._in_graph(outputs))
        return outputs

    @cached_property
    def digest(self) -> str:
        """Return a digest of its operations and their wiring."""
        steps = [(x.name, x.args, x.kwargs, x.meta.get("kind")) for x in self.graph.nodes]
        return hashlib.sha256(repr(steps).encode()).hexdigest()[:24]

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), named: Any = None) -> Any:
        named = named or {}
        if operation is aten.lift_fresh.default:
            return args[0]
        if operation._schema.is_mutable:
            self._note_change(tensors_in([*args[:1], named.get("out")]))
        # The inputs need their nodes before an operation in place gives them new ones.
        nodes = self._in_graph(tensors_in([*args, *named.values()]))
        outputs = operation(*args, **named)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            named = self._note_draw(named)
        if _gives_values_away(operation, args, outputs):
            self.note_reads(nodes)
        self.note(_AS_RECORDED.get(operation, operation), args, named, outputs)
        return outputs

    def note(self, function: Any, args: Any, named: dict[str, Any], outputs: Any) -> fx.Node:
        """Add a call that has given these outputs."""
        named = {name: self._in_graph(x) for name, x in named.items()}
        node = self.graph.call_function(function, tuple(self._in_graph(args)), named)
        touched = tensors_in([args, outputs])
        node.meta["dtypes"] = {x.dtype for x in touched}
        node.meta["kind"] = str(function) if hasattr(function, "tags") else function.__name__
        # Neither a GPU nor a gradient gets compiled code.
        needs_gradient = torch.is_grad_enabled() and any(x.requires_grad for x in touched)
        if needs_gradient or any(x.device.type != "cpu" or x.is_sparse for x in touched):
            self.can_replay = False
        if isinstance(outputs, torch.Tensor):
            self._nodes[outputs] = node
        for index, x in enumerate(outputs if isinstance(outputs, list | tuple) else ()):
            if isinstance(x, torch.Tensor):
                self._nodes[x] = self.graph.call_function(operator.getitem, (node, index))
        return node

    @contextmanager
    def drawing_with(self, make_generator: Callable[..., Any], key: Any) -> Iterator[None]:
        """Within, PyTorch's own generator gives what `make_generator(key)` does."""
        token = _keyed.set((self, self.note(make_generator, [key], {}, None)))
        try:
            yield
        finally:
            _keyed.reset(token)

    def note_reads(self, nodes: list[fx.Node]) -> None:
        """Note that Python has got the values of these nodes."""
        self.reads += nodes
        self.can_replay = False

    def include(self, inner: "Recording") -> None:
        """Take over what keeps a recording within this one from being replayed."""
        self.state_changes += inner.state_changes
        self.changed += inner.changed
        self.can_replay = False

    def _note_change(self, tensors: list[Any]) -> None:
        self.can_replay = False
        for x in tensors:
            base = x._base if x._base is not None else x
            if self._in_graph(base).op == "placeholder":
                self.state_changes += 1
                self.changed.append((base, base.clone()))

    def _note_draw(self, named: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments of a random operation, with the generator that a replay has."""
        generator, (owner, node) = named.get("generator"), _keyed.get() or (None, None)
        own = [each._cdata for each in (torch.default_generator, *torch.cuda.default_generators)]
        is_keyed = owner is not None and (generator is None or generator._cdata in own)
        self.state_changes += not is_keyed
        self.can_replay &= is_keyed and owner is self and "generator" in named
        return named | {"generator": node if owner is self else None}

    def _add_input(self, x: Any) -> None:
        with self.graph.inserting_after(self._last_input or self.graph._root):
            self._nodes[x] = self._last_input = self.graph.placeholder(f"x{len(self.graph.nodes)}")
        self._last_input.meta["kind"] = tuple(x.shape), x.dtype

    def _in_graph(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            return [*map(self._in_graph, x)]
        if isinstance(x, torch.device):
            # Which of several GPUs it is makes no difference to the result.
            return torch.device(x.type)
        if not isinstance(x, torch.Tensor):
            return x
        if x not in self._nodes:
            self.captured.append(x)
            self._add_input(x)
        return self._nodes[x]


def _gives_values_away(operation: Any, args: Any, outputs: Any) -> bool:
    """Tell whether Python learns of its inputs' values, if only by the shape of its output."""
    if operation is aten.index.Tensor:
        return any(x.dtype == torch.bool for x in tensors_in(args[1]))
    has_shape_of_values = torch.Tag.dynamic_output_shape in operation.tags
    return has_shape_of_values or isinstance(outputs, bool | int | float | complex)


class _Reads(TorchFunctionMode):
    def __torch_function__(self, function: Any, _: Any, args: Any = (), named: Any = None) -> Any:
        if getattr(function, "__name__", "") in _READERS and (recording := current_recording()):
            recording.note_reads([recording._in_graph(args[0])])
        return function(*args, **named or {})
