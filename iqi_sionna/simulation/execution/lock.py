"""One live run in a folder, also on the cluster file systems that have no `flock`."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

ELSEWHERE = "Choose another output folder; nothing was changed"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and hold it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _acquire(folder)
    except Timeout as error:
        # A marker file outlives a kill, and only its own machine can tell that its run has died.
        mend = f" If it was killed on another machine, delete {error.lock_file}."
        mend *= error.lock_file.endswith("running")
        raise ValueError(f"another run is using {folder} right now.{mend} {ELSEWHERE}") from None
    except OSError as error:
        raise ValueError(f"cannot use {folder} as the output folder: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def _acquire(folder: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(folder / ".lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except (NotImplementedError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        # The first attempt only clears the marker of a run that has died.
        lock = SoftFileLock(folder / ".running", timeout=0.3)
        lock.acquire()
    return lock
