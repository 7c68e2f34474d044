"""Hands out units until every point has stopped, and adds their counts in order.

Counts are added unit by unit in order of number, and a point stops at the first unit that meets
its rule. Later units that were already under way are dropped. So the result does not depend on how
many workers there were, or on which was faster.
"""

import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from iqi_sionna.simulation.results import Point, Result, Tally
from iqi_sionna.simulation.tasks import Job, Outcome, Task, forget, perform
from iqi_sionna.simulation.workers import Pool

# A task takes about this long: short enough to lose, and long enough to hide its overhead.
TASK_SECONDS = 1.0
# How many finished tasks, for each worker, may wait for a slow one before them.
BACKLOG = 16


def update_stop(point: Point, result: Result) -> None:
    """Set why the point has stopped, if it has."""
    # Precision is judged after whole units only, as a run without interruption would.
    whole = point.frames >= result.stop.budget or not point.frames % (point.batch_size or 1)
    width = point.width(result.metric) if whole and result.stop.frames is None else 1.0
    point.stopped = result.stop.reason(point.frames, width)


@dataclass
class Lane:
    """The points of one job, and its tasks in order."""

    job: Job
    points: list[Point]
    next_unit: int = 0
    unit_seconds: float = TASK_SECONDS
    pending: deque[tuple[Task, Future[Outcome]]] = field(default_factory=deque)

    @property
    def batch_size(self) -> int:
        return self.points[0].batch_size

    def next_work(self, budget: int) -> tuple[range, list[int]] | None:
        """The next units, and the points that need them."""
        needs = {
            index: point.frames // self.batch_size
            for index, point in enumerate(self.points)
            if point.stopped == "unfinished"
        }
        end = -(-budget // self.batch_size)
        first = max(self.next_unit, min(needs.values(), default=end))
        if first >= end:
            return None
        # Tasks grow slowly, so that little is wasted on a point that stops early.
        count = max(1, min(int(TASK_SECONDS / self.unit_seconds), first // 8))
        units = range(first, min(first + count, end))
        return units, [index for index, unit in needs.items() if unit < units.stop]

    def cancel(self) -> None:
        """Withdraw the tasks that have not begun."""
        for _, future in self.pending:
            future.cancel()

    def collect(self, result: Result) -> bool:
        """Add the tasks that are next in order and done. Returns whether there were any."""
        added = False
        while self.pending and self.pending[0][1].done():
            task, future = self.pending.popleft()
            outcome = future.result()
            self.unit_seconds = max(outcome.seconds / len(task.units), 1e-6)
            result.warnings = list(dict.fromkeys(result.warnings + outcome.warnings))
            for unit, counts in zip(task.units, outcome.counts, strict=True):
                for index, by_frame in zip(task.points, counts, strict=True):
                    self.points[index].facts = outcome.facts[index]
                    _add(self.points[index], unit, by_frame, result)
            added = True
        return added


def _add(point: Point, unit: int, counts: NDArray[Any], result: Result) -> None:
    start = unit * point.batch_size
    if point.stopped != "unfinished" or not start <= point.frames < start + point.batch_size:
        return
    bits, blocks = counts[:, point.frames - start : result.stop.budget - start]
    tally = point.tally
    point.tally = Tally(
        frames=tally.frames + len(bits),
        bits=tally.bits.plus(bits),
        blocks=tally.blocks.plus(blocks),
    )
    update_stop(point, result)


def run_lanes(lanes: list[Lane], result: Result, pool: Pool, advanced: Callable[[], None]) -> None:
    """Fill the lanes' points. `advanced` is called whenever counts have been added."""
    run, size, sized_at = uuid.uuid4().hex, pool.size(), time.monotonic()
    try:
        while lanes := [lane for lane in lanes if _is_open(lane)]:
            if time.monotonic() - sized_at > 5:
                size, sized_at = pool.size(), time.monotonic()
            _hand_out(lanes, run, result, pool, size)
            futures = [future for lane in lanes for _, future in lane.pending]
            if not any(lane.pending and lane.pending[0][1].done() for lane in lanes):
                wait([f for f in futures if not f.done()], 1.0, FIRST_COMPLETED)
            if sum(lane.collect(result) for lane in lanes):
                advanced()
    finally:
        for lane in lanes:
            lane.cancel()
        forget(run)


def _is_open(lane: Lane) -> bool:
    if any(point.stopped == "unfinished" for point in lane.points):
        return True
    lane.cancel()
    return False


def _hand_out(lanes: list[Lane], run: str, result: Result, pool: Pool, size: int) -> None:
    futures = [future for lane in lanes for _, future in lane.pending]
    running = sum(not future.done() for future in futures)
    # Each worker has its next task waiting, so that it never idles while counts are saved.
    for _ in range(min(2 * size - running, BACKLOG * size - len(futures))):
        for lane in sorted(lanes, key=lambda lane: len(lane.pending)):
            if work := lane.next_work(result.stop.budget):
                task = Task(run, lane.job, pool.machine.device, result.seed, lane.batch_size, *work)
                lane.pending.append((task, pool.submit(perform, task)))
                lane.next_unit = task.units.stop
                break
