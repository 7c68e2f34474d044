"""A result's folder: one live run at a time, whole files only, and never two kinds of run mixed."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from iqi_sionna._support.files import write_atomically
from iqi_sionna.simulation.plots.plots import plot
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.result import RUN_FILE, Result
from iqi_sionna.simulation.results.tables import csv_text
from iqi_sionna.simulation.store.merging import ELSEWHERE, load_with_versions, merge
from iqi_sionna.spec.revisions import Revision

Folder = str | PathLike[str] | None
# How file systems say that they have no `flock`. 524 is Linux's own ENOTSUPP, as from Cray's.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)


def stem(result: Result) -> str:
    """The name of the result's CSV file and plot."""
    return "estimates" if result.metric == "estimates" else "ber"


class RunFolder:
    """Where a run is saved. With `None` for a path, it holds and saves nothing."""

    def __init__(self, path: Folder) -> None:
        self.path = None if path is None else Path(path)

    def saved_points(self) -> list[Point]:
        """A first look, before the folder is held."""
        has_run = self.path and (self.path / RUN_FILE).is_file()
        return load_with_versions(self.path).points if self.path and has_run else []

    @contextmanager
    def holding(self, result: Result, revisions: Sequence[Revision] = ()) -> Iterator[None]:
        """Lock it, and merge what it has into `result`. Write all files at the end or on Ctrl-C."""
        if (path := self.path) is None:
            yield
            return
        lock = _acquire(path)
        try:
            if (path / RUN_FILE).exists():
                merge(load_with_versions(path), result, revisions, path)
            else:
                for name in (f"{stem(result)}.csv", f"{stem(result)}.png"):
                    if (path / name).exists():
                        raise ValueError(f"{path} has a {name} but no {RUN_FILE}. {ELSEWHERE}")
            try:
                yield
            except KeyboardInterrupt:
                self.save(result, everything=True)
                raise
            self.save(result, everything=True)
        finally:
            lock.release()

    def save(self, result: Result, everything: bool = False) -> None:
        """Write `run.json`, and with `everything` the table and the plot."""
        # A run that fails before its first count leaves the folder free for the mended command.
        has_counts = any(point.frames for point in result.points)
        if self.path and (has_counts or any(curve.percentiles for curve in result.learning_curves)):
            write_atomically(self.path / RUN_FILE, result.model_dump_json(indent=1).encode())
            if everything:
                write_atomically(self.path / f"{stem(result)}.csv", csv_text(result).encode())
                plot(result, self.path / f"{stem(result)}.png")


def _acquire(path: Path) -> BaseFileLock:
    lock: BaseFileLock = FileLock(path / ".lock", timeout=0, fallback_to_soft=False)
    try:
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            # The first attempt only clears the marker of a run that has died.
            lock = SoftFileLock(path / ".running", timeout=0.3)
            lock.acquire()
    except Timeout as error:
        # A marker file outlives a kill, and only its own machine can tell that its run has died.
        mend = f" If it was killed on another machine, delete {error.lock_file}."
        mend *= error.lock_file.endswith("running")
        raise ValueError(f"another run is using {path} right now.{mend} {ELSEWHERE}") from None
    except OSError as error:
        raise ValueError(f"cannot use {path} as the output folder: {error.strerror}") from None
    return lock
