"""Replays a recording, and compiles each stretch of it that has run for long enough.

A stretch runs uncompiled until it has taken about as long as compiling it would. So a short run
never waits for the compiler, and a long one loses at most that time again.

The moment of that switch must not show in the counts. So only operations that round in one way
are compiled. Sums, products of matrices and transcendental functions stay with PyTorch's kernels.
"""

import hashlib
import operator
import os
import shutil
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch
from weakref import WeakValueDictionary

import torch
from torch import fx
from torch.fx.passes.split_module import split_module

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.exclusive import EXCLUSIVE
from iqi_sionna.backend.torch import elementary, lanes
from iqi_sionna.backend.torch.recording import Recording

# When to compile: `auto`, `always` or `never`.
VARIABLE = "IQI_SIONNA_COMPILE"
# What Inductor takes for a stretch and for each operation in it, and what loading its code takes.
_COMPILE_SECONDS, _SECONDS_PER_OPERATION, _LOAD_SECONDS = 2.0, 0.01, 0.1
_ARITHMETIC = "add sub rsub mul div neg abs reciprocal rsqrt sign floor ceil"
_LIMITS = "minimum maximum clamp relu amin amax"
_LOGIC = "where eq ne lt le gt ge logical_and logical_or logical_not isnan any all"
_BITS = "bitwise_and bitwise_or bitwise_xor bitwise_not bitwise_right_shift __lshift__ __rshift__"
_VIEWS = (
    "reshape view alias detach slice select unbind unsqueeze squeeze expand permute transpose t"
)
_COPIES = "clone _to_copy cat stack flip index index_select gather constant_pad_nd repeat"
_FILLS = "full zeros ones full_like zeros_like ones_like scalar_tensor arange"
_EXACT = {*f"{_ARITHMETIC} {_LIMITS} {_LOGIC} {_BITS} {_VIEWS} {_COPIES} {_FILLS}".split()}
_EXACT_IF_WHOLE = {"sum", "floor_divide", "remainder"}
_OPTIONS = {"assert_indirect_indexing": False, "size_asserts": False, "compile_threads": 1}
# Batches run side by side, which is quicker than threads that share each small loop.
_OPTIONS |= {"cpp.threads": 1}
# Inductor's call of its C++ would hold Python's lock, although it only reads a few pointers.
_CALL_WITHOUT_LOCK = """{{
    struct Unlocked {{
        PyThreadState* state = PyEval_SaveThread();
        ~Unlocked() {{ PyEval_RestoreThread(state); }}
    }} unlocked;
    kernel({});
}} Py_RETURN_NONE;"""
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
    return (is_exact or node.target is lanes.stored) and not any(
        dtype.is_complex for dtype in node.meta["dtypes"]
    )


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


class Kernel:
    """A stretch of operations on real tensors."""

    def __init__(self, module: fx.GraphModule) -> None:
        self._module, self._seconds = module, 0.0
        self._cost = _COMPILE_SECONDS + _SECONDS_PER_OPERATION * len(module.graph.nodes)
        # By the strides of the inputs, which compiled code takes for granted.
        self._compiled: dict[Any, Callable[..., Any]] = {}
        self._files: dict[Any, Path] = {}

    def __call__(self, *inputs: Any) -> Any:
        strides = tuple(x.stride() for x in inputs)
        if strides in self._compiled:
            return self._compiled[strides](*inputs)
        start = time.perf_counter()
        outputs = self._module.forward(*inputs)
        self._seconds += time.perf_counter() - start
        if self._is_due(strides, inputs):
            self._compiled[strides] = _compiled(self._module, inputs, outputs, self._files[strides])
            return self(*inputs)
        return outputs

    def _is_due(self, strides: Any, inputs: Sequence[Any]) -> bool:
        when = _when(os.environ.get(VARIABLE) or "auto")
        if when == "never" or (when == "auto" and self._seconds < _LOAD_SECONDS):
            return False
        if strides not in self._files:
            self._files[strides] = _file(self._module, inputs)
            if self._files[strides].exists():
                return True
        return (when == "always" or self._seconds > self._cost) and _has_compiler()


@cache
def _when(value: str) -> str:
    return known_name(VARIABLE, value, ("auto", "always", "never"))


@cache
def _has_compiler() -> bool:
    from torch._inductor import config

    names = [name for name in config.cpp.cxx if name]
    if not any(map(shutil.which, names)):
        warnings.warn(
            f"there is no C++ compiler ({' or '.join(names)}), so links run uncompiled and several "
            "times slower. Install one, or name yours in the variable CXX",
            RuntimeWarning,
            stacklevel=1,
        )
    return any(map(shutil.which, names))


def _file(module: fx.GraphModule, inputs: Sequence[Any]) -> Path:
    """Return where its compiled code is kept, among Inductor's own files."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    kinds = [(x.shape, x.stride(), x.dtype) for x in inputs]
    machine = torch.__version__, torch.backends.cpu.get_cpu_capability()
    digest = hashlib.sha256(repr([module.code, kinds, machine, _OPTIONS]).encode()).hexdigest()
    return Path(cache_dir(), "iqi_sionna", digest[:32])


def _compiled(module: fx.GraphModule, inputs: Any, expected: Any, file: Path) -> Any:
    """Return Inductor's code if it gives what is `expected`, and else the uncompiled stretch."""
    from torch._inductor.codecache import CppPythonBindingsCodeCache

    try:
        unlocked = patch.object(
            CppPythonBindingsCodeCache, "call_entry_function", _CALL_WITHOUT_LOCK
        )
        with EXCLUSIVE, unlocked, warnings.catch_warnings(action="ignore"), torch.no_grad():
            code = _load_or_compile(module, inputs, file)
            function = (lambda *x: code(*x)[0]) if torch.is_tensor(expected) else code
            _check(function(*inputs), expected)
    except Exception as error:
        file.unlink(missing_ok=True)
        cause = str(error).strip().partition("\n")[0][:200]
        message = f"Inductor has failed on a part of the link, which stays uncompiled: {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return module.forward
    return function


class _ForInductor(fx.Interpreter):
    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        return (lanes.stored_by_inductor if target is lanes.stored else target)(*args, **kwargs)


def _load_or_compile(module: fx.GraphModule, inputs: Any, file: Path) -> Any:
    from torch._inductor import CompiledArtifact, standalone_compile
    from torch.fx.experimental.proxy_tensor import make_fx

    if file.exists():
        return CompiledArtifact.load(path=str(file))

    def as_list(*inputs: Any) -> list[Any]:
        outputs = _ForInductor(module).run(*inputs)
        return [outputs] if torch.is_tensor(outputs) else list(outputs)

    # Inputs that happen to be one tensor now need not be so later.
    apart = [torch.empty_strided(x.shape, x.stride(), dtype=x.dtype) for x in inputs]
    traced = make_fx(as_list, tracing_mode="fake")(*apart)
    options = {"config_patches": _OPTIONS}
    code = standalone_compile(traced, apart, dynamic_shapes="from_example_inputs", options=options)
    file.parent.mkdir(parents=True, exist_ok=True)
    code.save(path=str(file))
    return code


def _check(outputs: Any, expected: Any) -> None:
    """Refuse code that differs at all."""
    torch.testing.assert_close(outputs, expected, rtol=0, atol=0, equal_nan=True)
