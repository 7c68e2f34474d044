"""The modules behind a user's function, which a worker has to have in the same version."""

import ast
import sys
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from iqi_sionna._support.digest import digest

# The name of each module, with the digest of its code.
Sources = tuple[tuple[str, str], ...]


def unwrapped(function: Any) -> Any:
    """Return the function within any `partial`s."""
    while isinstance(function, partial):
        function = function.func
    return function


def module_of(function: Any) -> ModuleType | None:
    """Return its module, if that is a user's and another process can import it."""
    name = getattr(unwrapped(function), "__module__", None) or "__main__"
    module = sys.modules.get(name)
    is_users = name.partition(".")[0] not in ("__main__", "iqi_sionna")
    return module if is_users and _root(module) else None


def sources_of(function: Any) -> Sources:
    """Return its module and the loaded ones beside it, as their files are now."""
    home = module_of(function)
    root = _root(home)
    if home is None or root is None or root.name in ("site-packages", "dist-packages"):
        return ((home.__name__, source_digest(home)),) if home else ()
    beside = {name: x for name, x in list(sys.modules.items()) if _root(x) == root}
    names = (name for name in beside if name.partition(".")[0] not in ("__main__", "iqi_sionna"))
    return tuple((name, source_digest(beside[name])) for name in sorted(names))


def source_digest(module: ModuleType) -> str:
    """Return a digest of the module's file, in which comments and layout do not count."""
    try:
        return digest(ast.unparse(ast.parse(Path(str(module.__file__)).read_bytes())))
    except (OSError, SyntaxError):
        return ""


def _root(module: ModuleType | None) -> Path | None:
    """Return the folder on the module path that it was found in."""
    spec = getattr(module, "__dict__", {}).get("__spec__")
    if spec is None or not str(spec.origin).endswith(".py"):
        return None
    depth = spec.name.count(".") + (spec.submodule_search_locations is not None)
    folders = Path(spec.origin).parents
    return folders[depth] if depth < len(folders) else None
