"""A digest of a user's code, so that the counts of two versions of it never mix."""

import ast
import hashlib
import inspect
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

# Files of these kinds count as code where the code or an option names them. Tables and text do
# not, as a script may name its own results.
WEIGHT_FILES = (".keras", ".h5", ".npy", ".npz", ".mat", ".pkl", ".pickle")
_PLAIN = bool | int | float | complex | str


def code_digest(build: Callable[..., Any], defaults: Mapping[str, Any]) -> str:
    """It changes with the module of `build` and the local modules that this imports.

    Comments and layout do not count. Of a script or notebook, only what `build` uses does.
    """
    return _digest(*_describe(build, set()), *_describe(defaults, set()))


def with_weight_files(code: str, values: Mapping[str, Any]) -> str:
    """The digest `code`, with the contents of any files of weights that `values` name."""
    files = [part for value in values.values() for part in _weight_file(value, Path())]
    return _digest(code, *files) if files else code


def module_values(build: Any) -> dict[str, str]:
    """A digest of each variable of its module that `build` names. A worker imports its own."""
    if is_in_script(build) or not inspect.isfunction(build):
        return {}
    codes = [build.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
    named = {x: build.__globals__.get(x) for code in codes for x in code.co_names}
    return {
        name: _digest(*_describe(getattr(value, "__dict__", value), set()))
        for name, value in named.items()
        if not (value is None or callable(value) or inspect.ismodule(value))
    }


def is_in_script(build: Any) -> bool:
    """Whether `build` has no module that another process could import."""
    while isinstance(build, partial):
        build = build.func
    module = sys.modules.get(getattr(build, "__module__", ""))
    file = getattr(module, "__file__", None) or ""
    return module is None or module.__name__ == "__main__" or not file.endswith(".py")


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:12]


def _describe(value: Any, seen: set[int]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield from (repr(value), *_weight_file(value, Path()))
    elif isinstance(value, np.ndarray | np.generic):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif id(value) not in seen:
        seen.add(id(value))
        if isinstance(value, partial):
            inner = [value.func, value.args, value.keywords]
        elif isinstance(value, Mapping):
            inner = [*value, *value.values()]
        elif isinstance(value, list | tuple):
            inner = list(value)
        elif callable(value):
            definition = (
                value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
            )
            text, inner = _definition(definition)
            yield text
        else:
            inner = []
        for each in inner:
            yield from _describe(each, seen)


def _definition(definition: Any) -> tuple[str, list[Any]]:
    """The code of a function or class, and the values that it uses besides."""
    used = (
        list(inspect.getclosurevars(definition).nonlocals.values()) if _closes(definition) else []
    )
    if not is_in_script(definition):
        return _module_digest(definition), used
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(definition)))
    except (OSError, TypeError, SyntaxError):
        code = getattr(definition, "__code__", None)
        names = code.co_names if code else ()
        text = code.co_code.hex() if code else definition.__name__
        used += code.co_consts if code else []
    else:
        names = tuple(node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
        text = "".join([ast.unparse(tree), *_named_weight_files(tree, Path())])
    scope = getattr(definition, "__globals__", None) or vars(sys.modules["__main__"])
    return text, used + [scope[name] for name in names if name in scope]


def _closes(definition: Any) -> bool:
    return inspect.isfunction(definition) and bool(definition.__closure__)


@cache
def _module_digest(definition: Any) -> str:
    """It is kept, as the code in this process stays what it was when its file changes."""
    module = sys.modules[definition.__module__]
    package = module.__name__.partition(".")[0]
    if package in ("iqi_sionna", "keras", "sionna", "tensorflow", "numpy", "scipy"):
        return definition.__name__
    file = Path(str(module.__file__))
    root = file.parents[module.__name__.count(".") + (file.name == "__init__.py")]
    is_installed = root.name in ("site-packages", "dist-packages")
    files, parts = [file], [definition.__qualname__]
    for path in files:
        tree = ast.parse(path.read_bytes())
        parts += [ast.unparse(tree), *_named_weight_files(tree, path.parent)]
        for names in _imports(tree, path.parent.relative_to(root).parts):
            if names[0] == package or not (is_installed or names[0] == "iqi_sionna"):
                options = (
                    root.joinpath(*names).with_suffix(".py"),
                    Path(root, *names, "__init__.py"),
                )
                files += [each for each in options if each.is_file() and each not in files]
    return _digest(*parts)


def _imports(tree: ast.AST, package: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (tuple(each.name.split(".")) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            base += tuple(node.module.split(".")) if node.module else ()
            yield from filter(None, [base, *((*base, each.name) for each in node.names)])


def _named_weight_files(tree: ast.AST, folder: Path) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant):
            yield from _weight_file(node.value, folder)


def _weight_file(name: Any, folder: Path) -> Iterator[str]:
    if isinstance(name, str) and name.endswith(WEIGHT_FILES) and len(name) < 250:
        for path in [path for path in (folder / name, Path(name)) if path.is_file()][:1]:
            with path.open("rb") as file:
                yield hashlib.file_digest(file, "sha256").hexdigest()
