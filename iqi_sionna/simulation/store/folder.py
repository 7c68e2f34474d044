"""A result's folder: one live run at a time, whole files only, and never two kinds of run mixed."""

import errno
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from iqi_sionna._support.files import write_atomically
from iqi_sionna.simulation.plots.drawing import PLOT_METRICS
from iqi_sionna.simulation.plots.plots import FORMATS, plot
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.result import COUNTS_VERSION, Result
from iqi_sionna.simulation.results.run_file import RUN_FILE, load_result, run_file_text
from iqi_sionna.simulation.results.tables import csv_text
from iqi_sionna.simulation.store.comparing import ELSEWHERE
from iqi_sionna.simulation.store.merging import merge

Folder = str | PathLike[str] | None
# How file systems say that they have no `flock`. 524 is Linux's own ENOTSUPP, as from Cray's.
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524)
# What a run and the command `plot` write. `run.json` is last, so that an interrupted move goes on.
_RESULT_FILES = (
    *(f"{name}.{end}" for name in (*PLOT_METRICS, "estimates", "map") for end in ("csv", *FORMATS)),
    RUN_FILE,
)


def stem(result: Result) -> str:
    """Return the name of the result's CSV file and plot."""
    return "estimates" if result.metric == "estimates" else "ber"


class RunFolder:
    """Where a run is saved. With `None` for a path, it holds and saves nothing."""

    def __init__(self, path: Folder) -> None:
        self.path = None if path is None else Path(path)

    def saved_points(self) -> list[Point]:
        """Return the points that a run can go on with, as they are before the folder is held."""
        if not (self.path and (self.path / RUN_FILE).is_file()):
            return []
        saved = load_result(self.path)
        return saved.points if saved.counts_version == COUNTS_VERSION else []

    @contextmanager
    def holding(self, result: Result) -> Iterator[None]:
        """Lock it, and merge what it has into `result`. Write all files at the end or on Ctrl-C."""
        path = self.path
        if path is None:
            yield
            return
        lock = _acquire(path)
        try:
            saved = load_result(path) if (path / RUN_FILE).exists() else None
            if saved and saved.counts_version != COUNTS_VERSION:
                _set_aside(path, saved.counts_version)
            elif saved:
                merge(saved, result, path)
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
            write_atomically(self.path / RUN_FILE, run_file_text(result).encode())
            if everything:
                write_atomically(self.path / f"{stem(result)}.csv", csv_text(result).encode())
                plot(result, self.path / f"{stem(result)}.png")


def _set_aside(path: Path, version: int) -> None:
    """Move a result whose counts this release does not continue into a subfolder."""
    names = [name for name in _RESULT_FILES if (path / name).is_file()]
    numbered = (path / f"counts-{version}-{number}" for number in itertools.count(2))
    subfolder = next(
        each
        for each in itertools.chain([path / f"counts-{version}"], numbered)
        if not (each.is_file() or any((each / name).exists() for name in names))
    )
    subfolder.mkdir(exist_ok=True)
    for name in names:
        (path / name).rename(subfolder / name)
    warnings.warn(
        f"another release counted the result in {path}, so it is now in {subfolder}, and this run "
        "simulates anew",
        RuntimeWarning,
        stacklevel=1,
    )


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
        is_marker = error.lock_file.endswith("running")
        mend = (
            f" If it was killed on another machine, delete {error.lock_file}." if is_marker else ""
        )
        raise ValueError(f"another run is using {path} right now.{mend} {ELSEWHERE}") from None
    except OSError as error:
        raise ValueError(f"cannot use {path} as the output folder: {error.strerror}") from None
    return lock
