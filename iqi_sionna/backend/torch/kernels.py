"""Compiles a stretch of a replay with Inductor, once it has run for long enough.

A stretch runs uncompiled until it has taken about as long as compiling it would. So a short run
never waits for the compiler, and a long one loses at most that time again.
"""

import hashlib
import os
import shutil
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import fx

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.exclusive import EXCLUSIVE
from iqi_sionna._support.heap import trim_heap
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.torch import lanes
from iqi_sionna.backend.torch.recording import tensors_in

# When to compile: `auto`, `always` or `never`.
VARIABLE = "IQI_SIONNA_COMPILE"
# What Inductor takes for a stretch and for each operation in it, and what loading its code takes.
_COMPILE_SECONDS, _SECONDS_PER_OPERATION, _LOAD_SECONDS = 2.0, 0.01, 0.1
# An input beyond this holds whole frames, and not one block.
_LARGE_BYTES = 2**22
_OPTIONS = {"size_asserts": False, "compile_threads": 1}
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
        # Uncompiled, each operation stores its result. Two batches at once would pass the budget.
        is_large = any(x.nbytes > _LARGE_BYTES for x in inputs)
        with EXCLUSIVE if is_large else nullcontext():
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
    is_there = any(map(shutil.which, names))
    if not is_there:
        warn(
            f"there is no C++ compiler ({' or '.join(names)}), so links run uncompiled and several "
            "times slower. Install one, or name yours in the variable CXX"
        )
    return is_there


def _file(module: fx.GraphModule, inputs: Sequence[Any]) -> Path:
    """Return where its compiled code is kept, among Inductor's own files."""
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    # The stride of an axis of size one means nothing, and compiled code gives it another value.
    strides = [
        [step * (size > 1) for size, step in zip(x.shape, x.stride(), strict=True)] for x in inputs
    ]
    kinds = strides, [(x.shape, x.dtype) for x in inputs]
    machine = torch.__version__, torch.backends.cpu.get_cpu_capability()
    digest = hashlib.sha256(repr([module.code, kinds, machine, _OPTIONS]).encode()).hexdigest()
    return Path(cache_dir(), "iqi_sionna", digest[:32])


def _compiled(module: fx.GraphModule, inputs: Any, expected: Any, file: Path) -> Any:
    """Return Inductor's code if it gives the very bits `expected`, or else the plain stretch."""
    # The compiler's own memory comes on top of that of the batches.
    trim_heap()
    from torch._inductor.codecache import CppPythonBindingsCodeCache

    unlocked = patch.object(CppPythonBindingsCodeCache, "call_entry_function", _CALL_WITHOUT_LOCK)
    try:
        with EXCLUSIVE, unlocked, warnings.catch_warnings(action="ignore"), torch.no_grad():
            code = _load_or_compile(module, inputs, file)
            function = (lambda *x: code(*x)[0]) if torch.is_tensor(expected) else code
            if not all(map(_is_same, *map(tensors_in, (function(*inputs), expected)))):
                raise ArithmeticError("its code gives other values")
    except Exception as error:
        file.unlink(missing_ok=True)
        cause = str(error).strip().partition("\n")[0][:200]
        warn(f"Inductor has failed on a part of the link, which stays uncompiled: {cause}")
        return module.forward
    return function


def _is_same(x: Any, y: Any) -> bool:
    return x.shape == y.shape and bool(((x == y) | (x.isnan() & y.isnan())).all())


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
