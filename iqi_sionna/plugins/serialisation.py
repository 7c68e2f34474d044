"""Takes a user's functions to a worker, which has not run the user's program."""

import inspect
import io
import pickle
import pkgutil
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, cached_property, partial
from typing import Any

import cloudpickle

from iqi_sionna.plugins.registry import registered
from iqi_sionna.plugins.sources import Sources, module_of, source_digest, sources_of, unwrapped

Packed = dict[str, bytes]
_UNPICKLABLE = (TypeError, ValueError, AttributeError, pickle.PicklingError)
# A worker keeps the code that it first imported, whatever happens to the file.
_imported_digest = cache(source_digest)


class _Pickler(cloudpickle.Pickler):
    """A copy of Sionna's `config` would replace the worker's generators, so it goes by name."""

    def reducer_override(self, value: Any) -> Any:
        config = getattr(sys.modules.get("sionna.phy"), "config", None)
        if config is not None and value is config:
            return pkgutil.resolve_name, ("sionna.phy:config",)
        for name in ("py_rng", "np_rng", "tf_rng"):
            if value is getattr(config, f"_{name}", None):
                return pkgutil.resolve_name, (f"sionna.phy:config.{name}",)
        return super().reducer_override(value)


def _dumps(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def _variables(function: Any) -> Packed:
    """Return the data in its module that this program may have set: numbers, and what it names."""
    module, code = module_of(function), getattr(unwrapped(function), "__code__", None)
    codes = [code] if code else []
    for each in codes:
        codes += filter(inspect.iscode, each.co_consts)
    named, variables = {name for each in codes for name in each.co_names}, {}
    for name, value in vars(module).items() if module else ():
        is_data = not (callable(value) or inspect.ismodule(value) or name.startswith("__"))
        if is_data and (name in named or isinstance(value, int | float | complex | str)):
            with suppress(*_UNPICKLABLE):
                variables[name] = _dumps(value)
    return variables


def _packed(value: Any, function: Any, sources: Sources) -> bytes:
    return _dumps((value, function, sources, _variables(function)))


def _unpacked(data: bytes, what: str) -> Any:
    try:
        value, function, sources, variables = pickle.loads(data)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"a worker cannot import {what}: {error}. Install its module there, or start the "
            "workers in its folder"
        ) from None
    for name, digest in sources:
        if name in sys.modules and _imported_digest(sys.modules[name]) != digest:
            raise ValueError(
                f"a worker has another version of {what}, in the module {name}. If you have "
                "changed it, start this program and any Dask workers anew"
            )
    # A nested function brings its globals along, and its module may never be imported here.
    module = module_of(function)
    for name, variable in variables.items() if module else ():
        setattr(module, name, pickle.loads(variable))
    return value


def pack(names: Iterable[str]) -> Packed | None:
    """Pack those of these receivers that are a user's, or return `None` if one cannot be."""
    chosen = {name: registered[name] for name in {*names} & registered.keys()}
    try:
        return {name: _packed(kind, kind.build, kind.sources) for name, kind in chosen.items()}
    except _UNPICKLABLE:
        return None


def unpack(packed: Packed) -> None:
    """Register what the run's own process has packed."""
    for name, data in packed.items():
        registered[name] = _unpacked(data, f"receiver {name!r}")


class Portable:
    """A `call` that builds a link with a user's `function`, and that pickles as receivers do."""

    def __init__(self, call: Callable[[], Any], function: Any) -> None:
        self._call, self._function = call, function

    def __call__(self) -> Any:
        return self._call()

    def __reduce__(self) -> Any:
        return partial, (_build_packed, self._packed)

    @cached_property
    def _packed(self) -> bytes:
        return _packed(self._call, self._function, sources_of(self._function))


def _build_packed(data: bytes) -> Any:
    return _unpacked(data, "the function that builds a link")()
