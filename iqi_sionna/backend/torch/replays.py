"""Turns a recording into a function, in which each stretch that can be compiled is a `Kernel`.

The moment at which a stretch is compiled must not show in the counts. So it holds only operations
that round in one way. Sums of real numbers, matrix products and the like stay with PyTorch.
"""

import operator
from collections import deque
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import fx
from torch.fx.passes.split_module import split_module

from iqi_sionna.backend.torch import elementary, lanes
from iqi_sionna.backend.torch.kernels import Kernel
from iqi_sionna.backend.torch.recording import Recording

_ARITHMETIC = "add sub rsub mul div neg abs reciprocal rsqrt sign floor ceil"
_LIMITS = "minimum maximum clamp relu amin amax"
_LOGIC = "where eq ne lt le gt ge logical_and logical_or logical_not isnan any all"
_BITS = "bitwise_and bitwise_or bitwise_xor bitwise_not bitwise_right_shift __lshift__ __rshift__"
_VIEWS = "reshape view alias detach slice select unbind unsqueeze squeeze expand permute transpose"
_COPIES = "clone _to_copy cat stack flip index index_select gather constant_pad_nd repeat"
_FILLS = "full zeros ones full_like zeros_like ones_like scalar_tensor arange"
_EXACT = {*f"{_ARITHMETIC} {_LIMITS} {_LOGIC} {_BITS} {_VIEWS} {_COPIES} {_FILLS}".split()}
_EXACT_IF_WHOLE = {"sum", "floor_divide", "remainder"}
_replays: WeakValueDictionary[str, Any] = WeakValueDictionary()
# Beyond these, a replay lasts as long as its user. Each new number in a step makes another one.
_latest: deque[Any] = deque(maxlen=256)


def replay(digest: str) -> Callable[..., list[Any]]:
    """Return the function that `keep` has made of the recording with this digest."""
    return _replays[digest].forward


def keep(recording: Recording, is_step: bool = False) -> Callable[..., list[Any]]:
    """Return a function of the recording's inputs and captured tensors, which equal ones share."""
    module = _replays.get(recording.digest)
    if module is None:
        if is_step:
            elementary.write_out(recording.graph)
        module = _replays[recording.digest] = _in_stretches(recording.graph)
        module.steps = recording.steps
    _latest.append(module)
    return module.forward


def _has_effect(node: fx.Node) -> bool:
    if hasattr(node.target, "tags"):
        return torch.Tag.nondeterministic_seeded in node.target.tags
    return node.target not in (operator.getitem, lanes.stored)


def _can_compile(node: fx.Node) -> bool:
    if node.target is operator.getitem:
        return _can_compile(node.args[0])
    name = getattr(node.target, "_opname", "")
    is_whole = not any(dtype.is_floating_point for dtype in node.meta["dtypes"])
    is_square = name == "pow" and not isinstance(node.args[1], fx.Node) and node.args[1] == 2
    is_exact = name in _EXACT or is_square or (name in _EXACT_IF_WHOLE and is_whole)
    # Inductor makes no code for complex numbers.
    is_complex = any(dtype.is_complex for dtype in node.meta["dtypes"])
    return (is_exact or node.target is lanes.stored) and not is_complex


def _stretch_numbers(graph: fx.Graph) -> dict[fx.Node, int]:
    """Number the stretches from the last one back. Those that can be compiled get even numbers.

    Each operation goes as late as its users allow, which makes few stretches and long ones.
    """
    numbers: dict[fx.Node, int] = {}
    of_next_effect = 0
    for node in reversed(graph.nodes):
        if node.op == "call_function":
            number = max((numbers.get(user, 0) for user in node.users), default=0)
            if _has_effect(node):
                number = max(number, of_next_effect)
            numbers[node] = number + ((number % 2 == 0) != _can_compile(node))
            of_next_effect = numbers[node] if _has_effect(node) else of_next_effect
    # An operation's outputs are unpacked where it is.
    return {x: numbers[x.args[0] if x.target is operator.getitem else x] for x in numbers}


def _in_stretches(graph: fx.Graph) -> fx.GraphModule:
    graph.eliminate_dead_code(_has_effect)
    numbers, output = _stretch_numbers(graph), graph.output_node()
    for node in sorted(reversed(numbers), key=numbers.__getitem__, reverse=True):
        output.prepend(node)
    whole = fx.GraphModule(torch.nn.Module(), graph)
    whole = split_module(whole, None, numbers.__getitem__, keep_original_order=True)
    for name, part in whole.named_children():
        is_even = int(name.rpartition("_")[2]) % 2 == 0
        vars(whole)[name] = Kernel(part) if is_even else part.forward
    return whole
