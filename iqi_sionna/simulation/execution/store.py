"""A result's folder: one live run at a time, whole files only, and never two kinds of run mixed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from iqi_sionna._support.files import write_atomically
from iqi_sionna.simulation.execution.adding import batch_size_beside, match_points
from iqi_sionna.simulation.execution.lock import ELSEWHERE, locked
from iqi_sionna.simulation.execution.revisions import Revision, mark_outdated
from iqi_sionna.simulation.output.results import (
    COUNTS_VERSION,
    RUN_FILE,
    Point,
    Result,
    load_result,
)
from iqi_sionna.simulation.output.tables import csv_text


def stem(result: Result) -> str:
    """The name of the result's CSV file and plot."""
    return "estimates" if result.metric == "estimates" else "ber"


@contextmanager
def claim(folder: Path, result: Result, revisions: Sequence[Revision]) -> Iterator[None]:
    """Hold the folder for this run, and fill `result` with the progress saved there."""
    with locked(folder):
        if (folder / RUN_FILE).exists():
            _adopt(load_result(folder), result, folder, revisions)
        else:
            for name in (f"{stem(result)}.csv", f"{stem(result)}.png"):
                if (folder / name).exists():
                    raise ValueError(f"{folder} has a {name} but no {RUN_FILE}. {ELSEWHERE}")
        yield


def save_progress(folder: Path, result: Result) -> None:
    """Write `run.json`."""
    write_atomically(folder / RUN_FILE, result.model_dump_json(indent=1).encode())


def save_table(folder: Path, result: Result) -> None:
    """Write the CSV file."""
    write_atomically(folder / f"{stem(result)}.csv", csv_text(result).encode())


def _adopt(saved: Result, result: Result, folder: Path, revisions: Sequence[Revision]) -> None:
    try:
        matches, others = match_points(saved, result)
    except ValueError as error:
        raise ValueError(
            f"{folder} holds a run with other settings: {error}. {ELSEWHERE}"
        ) from None
    is_same_rule = (saved.stop, saved.metric) == (result.stop, result.metric)
    for old, new in zip(matches, result.points, strict=True):
        if old is None or not old.frames:
            new.batch_size = batch_size_beside(new, saved.points)
            continue
        new.batch_size, new.facts, new.tally = old.batch_size, old.facts, old.tally
        # What has finished stays so, though a later release may draw its interval wider.
        if is_same_rule and old.stopped != "unfinished":
            new.stopped = old.stopped
        else:
            result.update_stop(new)

    def version(old: Point | None) -> int:
        return (
            saved.counts_version
            if old is None or old.counts_version is None
            else old.counts_version
        )

    outdated = mark_outdated(result.points, [*map(version, matches)], revisions)
    unfinished = [point for point in result.points if point.stopped == "unfinished"]
    if unfinished and all(point.counts_version is not None for point in unfinished):
        raise ValueError(f"{folder}: {outdated[0]}. Nothing was changed")
    for old, new in zip(matches, result.points, strict=True):
        if old and new.counts_version is not None:
            new.stopped = old.stopped
    for point in others:
        point.counts_version = None if version(point) == COUNTS_VERSION else version(point)
    if others:
        place = {id(point): i for i, point in enumerate(saved.points)}
        placed = [(old or new, new) for old, new in zip(matches, result.points, strict=True)]
        placed = sorted(
            placed + [(p, p) for p in others], key=lambda x: place.get(id(x[0]), len(place))
        )
        result.points = [point for _, point in placed]
    result.courses, result.format_version = saved.courses, saved.format_version
    result.device, result.versions = saved.device, saved.versions
    result.add_warnings([*saved.warnings, *outdated])
