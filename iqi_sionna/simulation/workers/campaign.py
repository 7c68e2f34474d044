"""Hands out batches until every point has stopped, and adds their counts in order.

Counts are added batch by batch in order of number, and a point stops at the first batch that meets
its rule. Later batches that were already under way are dropped. So the result does not depend on
how many workers there were, or on which was faster.
"""

from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from numpy.typing import NDArray

from iqi_sionna.plugins.serialisation import Packed
from iqi_sionna.simulation.counting.memory import Budget
from iqi_sionna.simulation.planning.plan import Job, PointPlan
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.store.merging import confirm_parts
from iqi_sionna.simulation.workers.interrupts import WAIT_SECONDS, deferring_ctrl_c, result_of
from iqi_sionna.simulation.workers.pool import Pool
from iqi_sionna.simulation.workers.tasks import Outcome, Task

# A task takes about this long: short enough to lose, and long enough to hide its overhead.
TASK_SECONDS = 1.0
# How many finished tasks, for each worker, may wait for a slow one before them.
BACKLOG = 16


def needs_frames(point: Point) -> bool:
    """Whether the point is to grow. One that another release counted differently never does."""
    return point.stopped == "unfinished" and point.counts_version is None


class _Queue:
    """The tasks of a group of points that see the same frames, in order."""

    def __init__(self, plans: dict[int, PointPlan], template: Task) -> None:
        self.plans, self.template = plans, template
        self.pending: deque[tuple[Task, Future[Outcome]]] = deque()
        self._next_batch, self._batch_seconds, self._threads = 0, TASK_SECONDS, 1
        # The points that a worker had no room for.
        self._left: set[int] = set()

    def open_points(self) -> list[int]:
        return [i for i, x in self.plans.items() if needs_frames(x.point) and i not in self._left]

    def next_task(self, budget: int) -> Task | None:
        """The next batches, for the points that need them."""
        size = self.template.batch_size
        needs = {index: self.plans[index].point.frames // size for index in self.open_points()}
        end = -(-budget // size)
        first = max(self._next_batch, min(needs.values(), default=end))
        if first >= end:
            return None
        # Tasks grow slowly, so that little is wasted on a point that stops early.
        count = min(int(TASK_SECONDS / self._batch_seconds), first // 8)
        self._next_batch = min(first + max(count // self._threads, 1) * self._threads, end)
        jobs = {i: self.template.jobs[i] for i, batch in needs.items() if batch < self._next_batch}
        return self.template._replace(jobs=jobs, batches=range(first, self._next_batch))

    def cancel(self) -> None:
        """Withdraw all tasks. Their batches will be handed out again if they are still needed."""
        while self.pending:
            self.pending.pop()[1].cancel()
        self._next_batch = 0

    def has_outcome(self) -> bool:
        return bool(self.pending) and self.pending[0][1].done()

    def collect(self, result: Result) -> None:
        """Add the tasks that are next in order and done."""
        while self.has_outcome():
            task, future = self.pending.popleft()
            outcome = future.result()
            self._left.update(task.jobs.keys() - outcome.infos.keys())
            self._batch_seconds = max(outcome.seconds / len(task.batches), 1e-6)
            self._threads = outcome.threads
            result.add_warnings(outcome.warnings)
            for row, (index, info) in enumerate(outcome.infos.items()):
                plan = self.plans[index]
                plan.seconds += outcome.seconds
                plan.timed_frames += len(outcome.counts) * task.batch_size
                result.add_warnings(confirm_parts(plan.point, info))
                plan.point.info = info
                for batch, counts in zip(task.batches, outcome.counts, strict=True):
                    _add(plan.point, batch, counts[row], result)


def _add(point: Point, batch: int, counts: NDArray[Any], result: Result) -> None:
    start = batch * point.batch_size
    if point.stopped != "unfinished" or not start <= point.frames < start + point.batch_size:
        return
    point.tally = point.tally.plus(counts[:, point.frames - start : result.stop.budget - start])
    result.update_stop(point)


class Campaign:
    """A round of a run, on one pool of workers."""

    def __init__(
        self, result: Result, pool: Pool, receivers: Packed | None, budget: Budget | None
    ) -> None:
        self._result, self._pool = result, pool
        packed = {} if pool.is_this_process else receivers or {}
        self._template = Task(pool.run, packed, result.seed, pool.machine.device, budget, {})

    def _task(self, plans: dict[int, PointPlan]) -> Task:
        def job(plan: PointPlan) -> Job:
            return plan.local if self._pool.is_this_process or not plan.remote else plan.remote

        jobs, first = {i: job(plan) for i, plan in plans.items()}, next(iter(plans.values()))
        return self._template._replace(jobs=jobs, batch_size=first.point.batch_size)

    def confirm(self, saved: list[PointPlan]) -> None:
        """Build the custom parts of these saved points, and refuse any that has changed."""
        for number, plan in enumerate(saved, 1):
            outcome = result_of(partial(self._pool.submit, self._task({-number: plan})))
            info = outcome.infos[-number]
            self._result.add_warnings([*outcome.warnings, *confirm_parts(plan.point, info)])
            names = "receiver_weights", "receiver_graph", "parts", "traced_with"
            identity = {name: getattr(info, name) for name in names}
            plan.point.info = plan.point.info and plan.point.info.model_copy(update=identity)

    def count(self, plans: list[PointPlan], advanced: Callable[[], None]) -> None:
        """Finish all points that the pool has room for. `advanced` is called as counts come in."""
        groups: dict[Hashable, dict[int, PointPlan]] = {}
        for number, plan in enumerate(plans):
            groups.setdefault((plan.frames_key, plan.point.batch_size), {})[number] = plan
        queues = [_Queue(x, self._task(x)._replace(required=0)) for x in groups.values()]
        try:
            while True:
                with deferring_ctrl_c():
                    if not (queues := [queue for queue in queues if _is_open(queue)]):
                        return
                    has_advanced = self._step(queues)
                if has_advanced:
                    advanced()
        finally:
            with deferring_ctrl_c():
                for queue in queues:
                    queue.cancel()

    def _step(self, queues: list[_Queue]) -> bool:
        """Hand out tasks, wait a moment, and add what is done. Gives whether anything was."""
        if self._pool.has_stranded_tasks():
            for queue in queues:
                queue.cancel()
        _hand_out(queues, self._result, self._pool)
        if not any(queue.has_outcome() for queue in queues):
            futures = [future for queue in queues for _, future in queue.pending]
            wait([future for future in futures if not future.done()], WAIT_SECONDS, FIRST_COMPLETED)
        ready = [queue for queue in queues if queue.has_outcome()]
        for queue in ready:
            queue.collect(self._result)
        return bool(ready)


def _is_open(queue: _Queue) -> bool:
    if not (is_open := bool(queue.open_points())):
        queue.cancel()
    return is_open


def _hand_out(queues: list[_Queue], result: Result, pool: Pool) -> None:
    futures = [future for queue in queues for _, future in queue.pending]
    running, size = sum(not future.done() for future in futures), pool.size()
    # Each worker has its next task waiting, so that it never idles while counts are saved.
    for _ in range(min(2 * size - running, BACKLOG * size - len(futures))):
        for queue in sorted(queues, key=lambda queue: len(queue.pending)):
            if task := queue.next_task(result.stop.budget):
                queue.pending.append((task, pool.submit(task)))
                break
