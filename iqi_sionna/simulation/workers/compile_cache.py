"""XLA's cache of compiled code on disk, for the processes that a run starts.

TensorFlow writes each entry under another name and then renames it, so a kill or a second run does
no harm. It neither bounds the cache nor knows which processor an entry was made for.
"""

import hashlib
import os
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from platformdirs import user_cache_path

from iqi_sionna._support.limits import MAX_CACHE_BYTES
from iqi_sionna.backend import TENSORFLOW, XLA_OPTIONS, backend_name
from iqi_sionna.backend.devices import processor

# Names another folder, or is `off`.
VARIABLE = "IQI_SIONNA_CACHE"
_FLAGS, _FOLDER_FLAG = "TF_XLA_FLAGS", "--tf_xla_persistent_cache_directory"
# Tells a worker that its flags are ours.
_IN_USE = "IQI_SIONNA_CACHE_IN_USE"
# Nothing else in the folder is ever deleted.
_ENTRIES = "xla-*/xla_compile_cache__*"


class CacheFaultError(Exception):
    """TensorFlow failed in a worker, perhaps on an entry that is damaged or has just gone."""


def environment(threads: str) -> dict[str, str]:
    """Return what switches the cache on in a new process with so many threads for a kernel."""
    root, flags = _root(), os.environ.get(_FLAGS, "")
    if root is None or _FOLDER_FLAG in flags or backend_name() != TENSORFLOW:
        return {}
    folder = root / f"xla-{_compiler_digest(threads)}"
    if not _is_private(folder):
        return {}
    # Within double quotes, XLA takes a backslash for an escape.
    quoted = str(folder).replace("\\", "\\\\").replace('"', '\\"')
    # Only the CPU's entries can be told apart by the kind of device that they need.
    ours = f'{_FOLDER_FLAG}="{quoted}" --tf_xla_persistent_cache_device_types=CPU'
    return {_FLAGS: f"{flags} {ours}".strip(), _IN_USE: "1"}


def is_in_use() -> bool:
    """Tell whether this process was started with `environment`."""
    return _IN_USE in os.environ


def trim(most_bytes: int = MAX_CACHE_BYTES) -> None:
    """Delete the entries that have been unused the longest, until the rest fit."""
    root, entries = _root(), []
    for path in root.glob(_ENTRIES) if root else ():
        with suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most_bytes -= max(size, 1)
        if most_bytes < 0:
            with suppress(OSError):
                path.unlink()


def _root() -> Path | None:
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() == "off":
        return None
    return Path(chosen).expanduser().absolute() if chosen else user_cache_path("iqi-sionna")


def _is_private(folder: Path) -> bool:
    """Make the folder. Its entries are machine code, so nobody else may be able to swap them."""
    try:
        for each in (folder.parent, folder):
            each.mkdir(0o700, parents=True, exist_ok=True)
        above, own = folder.parent.stat(), folder.lstat()
    except OSError:
        return False
    if not hasattr(os, "getuid"):
        return True
    is_ours = own.st_uid == above.st_uid == os.getuid()
    return is_ours and not (own.st_mode & 0o077 or above.st_mode & 0o022)


def _compiler_digest(threads: str) -> str:
    """Return a digest of all that shapes the code but the program, as machines may share it."""
    # Whatever name it was installed under, a new release or build rewrites this file.
    spec = find_spec("tensorflow")
    installed = spec and spec.origin and (spec.origin, os.stat(spec.origin).st_mtime_ns)
    switches = [os.environ.get(name) for name in ("XLA_FLAGS", _FLAGS, "TF_ENABLE_ONEDNN_OPTS")]
    parts = [processor(), installed, switches, XLA_OPTIONS, threads]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
