"""Divides a run into shifts whose compiled code fits the memory budget.

TensorFlow never frees a compiled stage, so each of several shifts gets a fresh process.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from iqi_sionna.simulation import sizing
from iqi_sionna.simulation.groups import Group, group_points
from iqi_sionna.simulation.settings import Settings, stage_keys
from iqi_sionna.simulation.workers import Resources


class Shift(NamedTuple):
    # Parts of the run's groups. Each takes its batch size from the whole group.
    parts: list[Group]
    code_bytes: float


def plan_shifts(groups: list[Group], resources: Resources) -> list[Shift]:
    """The shifts that finish these groups."""
    # Links from Python are compiled already, and a cluster's workers are not ours to restart.
    if resources.scheduler or not all(group.settings for group in groups):
        return [Shift(groups, 0.0)]
    # A GPU's larger batch is in its own memory, where it takes no room from the code.
    batch_bytes = max(
        (resources.batch_size or sizing.batch_size(group.frame, resources.memory_gb, "cpu"))
        * group.frame.bytes
        for group in groups
    )
    room = sizing.room_for_code(batch_bytes, resources.memory_gb)
    points = [
        (point, settings)
        for group in groups
        for point, settings in zip(group.points, group.settings, strict=True)
        if point.stopped == "unfinished"
    ]
    return [
        Shift(group_points([points[index] for index in members]), code_bytes)
        for members, code_bytes in _divide([settings for _, settings in points], room)
    ]


def _divide(links: Sequence[Settings], room: float) -> list[tuple[list[int], float]]:
    """Each shift's links by index, and the size of their code."""
    # Numbers stand in for the stages' keys, which are slow to hash.
    numbers: dict[Any, int] = {}
    codes = [
        {
            numbers.setdefault(key, len(numbers)): sizing.code_bytes(settings, key[0])
            for key in stage_keys(settings).items()
        }
        for settings in links
    ]
    # A study of many channels is best cut between channels, and one of many receivers between
    # receivers. So sort by the stages in both directions, and keep what compiles least.
    orders = (sorted(enumerate(codes), key=lambda link: list(link[1])[::step]) for step in (1, -1))
    return min(
        (list(_first_fit(dict(order), room)) for order in orders),
        key=lambda shifts: sum(size for _, size in shifts),
    )


def _first_fit(
    waiting: dict[int, dict[int, float]], room: float
) -> Iterator[tuple[list[int], float]]:
    while waiting:
        members: list[int] = []
        compiled: set[int] = set()
        used = 0.0
        for index, stages in list(waiting.items()):
            extra = sum(size for number, size in stages.items() if number not in compiled)
            # One link always fits, as the budget was checked for it.
            if not members or not extra or used + extra <= room:
                members.append(index)
                compiled.update(waiting.pop(index))
                used += extra
        yield members, used
