"""Points that share their frames, and so a batch size and an engine."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from iqi_sionna.simulation import sizing
from iqi_sionna.simulation.results import Point
from iqi_sionna.simulation.settings import Settings, stage_keys
from iqi_sionna.simulation.tasks import Engine, Start
from iqi_sionna.simulation.workers import Resources


class Group(NamedTuple):
    points: list[Point]
    frame: sizing.Footprint
    # `Job.start` for this process, and for another if the links can get there.
    here: Start
    elsewhere: Start | None
    # Each point's settings. A link that was built in Python has none.
    settings: Sequence[Settings] = ()

    def batch_size(self, resources: Resources, device: str) -> int:
        """A result keeps the batch size that it began with, as that shapes its random stream."""
        saved = self.points[0].batch_size if any(point.frames for point in self.points) else None
        if saved and resources.batch_size not in (None, saved):
            raise ValueError(f"batch_size: this result began with {saved}, and has to keep it")
        size = saved or resources.batch_size
        if size is None:
            return sizing.batch_size(self.frame, resources.memory_gb, device)
        sizing.fitting(self.frame, resources.memory_gb, size)
        return size


def group_points(points: Sequence[tuple[Point, Settings]]) -> list[Group]:
    """One group for each set of points that agree on the `draw` stage."""
    alike: dict[Any, list[tuple[Point, Settings]]] = {}
    for point, settings in points:
        alike.setdefault(stage_keys(settings)["draw"], []).append((point, settings))
    groups = []
    for members in alike.values():
        all_settings = [settings for _, settings in members]
        frame = max(map(sizing.footprint, all_settings), key=lambda each: each.bytes)
        start = partial(_start_staged, all_settings)
        groups.append(Group([point for point, _ in members], frame, start, start, all_settings))
    return groups


def _start_staged(settings: list[Settings], shared: dict[Any, Any]) -> Engine:
    from iqi_sionna.simulation.engine import StagedEngine

    return StagedEngine(settings, shared)
