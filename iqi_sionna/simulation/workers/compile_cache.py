"""The compiler's cache of code on disk, for the processes that a run starts.

XLA and Inductor write each entry under another name and then rename it, so a kill or a second run
does no harm. Neither bounds its cache, and XLA does not know which processor an entry was made for.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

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
_ENTRIES = "xla-*/xla_compile_cache__*", "inductor-*/**/*"
_INDUCTORS = "TORCHINDUCTOR_CACHE_DIR"


class CacheFaultError(Exception):
    """TensorFlow failed in a worker, perhaps on an entry that is damaged or has just gone."""


def environment(threads: str) -> dict[str, str]:
    """Return what switches the cache on in a new process with so many threads for a kernel."""
    root, flags = _root(), os.environ.get(_FLAGS, "")
    if root and backend_name() != TENSORFLOW:
        folder = root / f"inductor-{_compiler_digest('')}"
        is_ours = _INDUCTORS not in os.environ and _is_private(folder)
        return {_INDUCTORS: str(folder)} if is_ours else {}
    if root is None or _FOLDER_FLAG in flags:
        return {}
    folder = root / f"xla-{_compiler_digest(threads)}"
    if not _is_private(folder):
        return {}
    # Within double quotes, XLA takes a backslash for an escape.
    quoted = str(folder).replace("\\", "\\\\").replace('"', '\\"')
    # Only the CPU's entries can be told apart by the kind of device that they need.
    ours = f'{_FOLDER_FLAG}="{quoted}" --tf_xla_persistent_cache_device_types=CPU'
    return {_FLAGS: f"{flags} {ours}".strip(), _IN_USE: "1"}


@contextmanager
def for_a_process(threads: str, use_cache: bool) -> Iterator[dict[str, str]]:
    """Give a new process its `environment`, and trim the cache before and after it."""
    # Also beforehand, as a run that was killed has not trimmed it.
    trim()
    with ExitStack() as stack:
        stack.callback(trim)
        variables = environment(threads) if use_cache else {}
        if not variables and backend_name() != TENSORFLOW and _INDUCTORS not in os.environ:
            # Inductor cannot do without a folder.
            variables = {_INDUCTORS: stack.enter_context(TemporaryDirectory())}
        yield variables


def is_in_use() -> bool:
    """Tell whether this process was started with `environment`."""
    return _IN_USE in os.environ


def trim(most_bytes: int = MAX_CACHE_BYTES) -> None:
    """Delete the entries that have been unused the longest, until the rest fit."""
    root, entries = _root(), []
    paths = (path for pattern in _ENTRIES for path in root.glob(pattern)) if root else ()
    for path in filter(Path.is_file, paths):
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
    spec = find_spec(backend_name())
    installed = spec and spec.origin and (spec.origin, os.stat(spec.origin).st_mtime_ns)
    switches = [os.environ.get(name) for name in ("XLA_FLAGS", _FLAGS, "TF_ENABLE_ONEDNN_OPTS")]
    parts = [processor(), installed, switches, XLA_OPTIONS, threads]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
