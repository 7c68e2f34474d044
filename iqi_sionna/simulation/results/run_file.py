"""Reading and writing `run.json`, in each format that a release has written."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from iqi_sionna._support.checks import explain
from iqi_sionna._support.fingerprint import Fingerprint
from iqi_sionna._support.limits import MAX_RESULT_BYTES
from iqi_sionna._support.text import read_text
from iqi_sionna.simulation.experiment.labels import Coordinate, describe
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.result import FORMAT_VERSION, Result

RUN_FILE = "run.json"


class _WithProfiles(Result):
    """A delay profile is stored once, and its points have its place in this list."""

    profiles: list[dict[str, Any]]


def run_file_text(result: Result) -> str:
    """Return the text of the result's `run.json`."""
    profiles: list[dict[str, Any]] = []

    def stored(point: Point) -> Point:
        channel = point.settings.get("channel")
        if not isinstance(channel, dict):
            return point
        if channel not in profiles:
            profiles.append(channel)
        settings = point.settings | {"channel": {"profile": profiles.index(channel)}}
        return point.model_copy(update={"settings": settings})

    fields: dict[str, Any] = {**vars(result), "points": [*map(stored, result.points)]}
    return _WithProfiles.model_construct(**fields, profiles=profiles).model_dump_json(indent=1)


def load_result(path: str | PathLike[str]) -> Result:
    """Read the result in a folder, or in its `run.json`. The file is data: nothing in it is run.

    Args:
        path: the folder or the file.

    >>> from iqi_sionna.simulation import Experiment, run
    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> run(study, "results/small").points == load_result("results/small").points
    True
    """
    file = Path(path, RUN_FILE) if Path(path).is_dir() else Path(path)
    if file.suffix.lower() in (".csv", ".png"):
        raise ValueError(f"a result is read from its {RUN_FILE}: give the folder, {file.parent}")
    text = read_text(file, MAX_RESULT_BYTES)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} is not a run.json, or is damaged: {error}") from None
    version = data.get("format_version") if isinstance(data, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{file} is not a result of iqi-sionna: it has no format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade iqi-sionna"
        )
    try:
        result = Result.model_validate(data | {"format_version": FORMAT_VERSION})
    except ValidationError as error:
        raise ValueError(f"{file} is damaged: {explain(error)}") from None
    try:
        for point, stored in zip(result.points, data.get("points", []), strict=True):
            if version < 4:
                _upgrade(point, stored)
            elif isinstance(point.settings.get("channel"), dict):
                _restore_profile(point, data)
    except (LookupError, TypeError):
        raise ValueError(f"{file} is damaged: a point names a profile that it lacks") from None
    return result


def _restore_profile(point: Point, data: dict[str, Any]) -> None:
    channel = point.settings["channel"]
    if "profile" in channel:
        point.settings["channel"] = data["profiles"][channel["profile"]]


def _upgrade(point: Point, stored: dict[str, Any]) -> None:
    """Formats 1 to 3 keep the receiver's fingerprint apart, and coordinates only in the label."""
    info = stored.get("facts") or {}
    weights, graph = info.get("receiver_weights"), info.get("receiver_graph")
    if point.info and (weights or graph):
        point.info.parts["receiver"] = Fingerprint(weights, graph or "")
    numbers = {key: x for key, x in point.settings.items() if type(x) in (int, float)}
    keys = {describe(key, form): key for key, x in numbers.items() for form in (x, float(x))}
    for text in point.variant.split(", ")[1:]:
        key = keys.get(text, text)
        point.coordinates[key] = Coordinate(numbers[key] if text in keys else text, text)
