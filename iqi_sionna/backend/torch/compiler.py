"""Functions on PyTorch, where they run uncompiled and autograd follows a Python loop."""

from collections.abc import Callable
from typing import Any


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return function


differentiable = compiled
