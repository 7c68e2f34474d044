"""Importing the modules that a command line names. No file of data leads here."""

import importlib
import os
import sys
import traceback
from operator import attrgetter
from pathlib import Path
from types import ModuleType

from iqi_sionna.plugins.registry import as_registered, registered


def import_plugin(name: str) -> ModuleType:
    """Import a module of the working folder or the environment, by its name or its file's."""
    name, folder = name.strip(), os.getcwd()
    if name.endswith(".py") or "/" in name or os.sep in name:
        path = Path(name).resolve()
        name, folder = path.stem, str(path.parent)
    if folder not in sys.path:
        sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        # `pkgutil.resolve_name` would refuse a file such as `my-receiver.py`.
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(f"there is no module {name!r} in {folder} or installed") from None
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.name == "<module>"]
        place = f" in line {frames[0].lineno} of {frames[0].filename}" if frames else ""
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"importing {name!r} failed{place}: {cause}") from error


def import_receiver(reference: str) -> None:
    """Register `my_module:build` under that very name."""
    name, _, attribute = reference.strip().rpartition(":")
    module = import_plugin(name)
    try:
        build = attrgetter(attribute.strip())(module)
    except AttributeError:
        raise ValueError(f"{module.__file__} has no function {attribute!r}") from None
    registered[reference.strip().lower()] = as_registered(build)
