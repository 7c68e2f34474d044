"""A result's folder: one live run at a time, whole files only, and never two runs mixed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from iqi_sionna.simulation.results import COUNTS_VERSION, RUN_FILE, Result, load_result
from iqi_sionna.simulation.tables import csv_text

_ELSEWHERE = "Choose another output folder; nothing was changed"


def write_atomically(path: Path, data: bytes) -> None:
    """Leave `path` with either its old contents or all of `data`, whatever happens."""
    draft = path.with_name(f".{path.name}.part")
    try:
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def stem(result: Result) -> str:
    """The name of the result's CSV file and plot."""
    return "estimates" if result.metric == "estimates" else "ber"


@contextmanager
def claim(folder: Path, result: Result) -> Iterator[None]:
    """Hold the folder for this run, and fill `result` with the progress saved there."""
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ValueError(f"another run is using {folder} right now. {_ELSEWHERE}") from None
    except OSError as error:
        raise ValueError(f"cannot use {folder} as the output folder: {error.strerror}") from None
    try:
        if (folder / RUN_FILE).exists():
            _adopt(load_result(folder), result, folder)
        else:
            for name in (f"{stem(result)}.csv", f"{stem(result)}.png"):
                if (folder / name).exists():
                    raise ValueError(f"{folder} has a {name} but no {RUN_FILE}. {_ELSEWHERE}")
        yield
    finally:
        lock.release()


def save_progress(folder: Path, result: Result) -> None:
    """Write `run.json`."""
    write_atomically(folder / RUN_FILE, result.model_dump_json(indent=1).encode())


def save_table(folder: Path, result: Result) -> None:
    """Write the CSV file."""
    write_atomically(folder / f"{stem(result)}.csv", csv_text(result).encode())


def _adopt(saved: Result, result: Result, folder: Path) -> None:
    if difference := _difference(saved, result):
        raise ValueError(f"{folder} holds a run with other settings: {difference}. {_ELSEWHERE}")
    if saved.counts_version != COUNTS_VERSION:
        raise ValueError(
            f"{folder} was simulated by iqi-sionna {saved.versions.get('iqi-sionna')}, whose "
            f"counts differ from this release's. It can be plotted, but not extended. {_ELSEWHERE}"
        )
    for old, new in zip(saved.points, result.points, strict=True):
        new.batch_size, new.facts, new.tally = old.batch_size, old.facts, old.tally
    result.courses = saved.courses
    result.device, result.versions, result.warnings = saved.device, saved.versions, saved.warnings


def _difference(saved: Result, result: Result) -> str | None:
    def identity(run: Result) -> list[dict[str, Any]]:
        courses = [{**course.settings, "frames": course.frames} for course in run.courses]
        return [{"seed": run.seed}, *(point.settings for point in run.points), *courses]

    if stem(saved) != stem(result):
        return f"it measured {saved.metric}, not {result.metric}"
    there, here = identity(saved), identity(result)
    for old, new in zip(there, here, strict=False):
        for name in {**old, **new}:
            if old.get(name) != new.get(name):
                was, now = (str(each.get(name, "the default")) for each in (old, new))
                return f"its {name} is {was:.60}, not {now:.60}"
    if len(there) != len(here):
        return f"it has {len(there) - 1} points, not {len(here) - 1}"
    return None
