"""Hands out batches until every point has stopped, and adds their counts in order.

Counts are added batch by batch in order of number, and a point stops at the first batch that meets
its rule. Later batches that were already under way are dropped. So the result does not depend on
how many workers there were, or on which was faster.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from functools import partial
from typing import Any

from numpy.typing import NDArray

from iqi_sionna.backend.devices import caller_modes, sionna_precision
from iqi_sionna.plugins.serialisation import Packed
from iqi_sionna.simulation.counting.job import Job
from iqi_sionna.simulation.counting.memory import Budget
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.results.points import LinkInfo, Point
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.store import comparing
from iqi_sionna.simulation.workers.interrupts import WAIT_SECONDS, deferring_ctrl_c, result_of
from iqi_sionna.simulation.workers.pool import Pool
from iqi_sionna.simulation.workers.tasks import Outcome, Task

# A task takes about this long: short enough to lose, and long enough to hide its overhead.
TASK_SECONDS = 1.0
# How many finished tasks, for each worker, may wait for a slow one before them.
BACKLOG = 16


class _Queue:
    """The tasks of a group of points that see the same frames, in order."""

    def __init__(self, plans: list[PointPlan], template: Task) -> None:
        self.plans, self.template = {plan.number: plan for plan in plans}, template
        self.pending: deque[tuple[Task, Future[Outcome]]] = deque()
        self._next_batch, self._batch_seconds, self._threads = 0, TASK_SECONDS, 1
        # The points that a worker had no room for.
        self._left: set[int] = set()

    def open_points(self) -> list[int]:
        unfinished = (i for i, plan in self.plans.items() if plan.point.stopped == "unfinished")
        return [number for number in unfinished if number not in self._left]

    def next_task(self, budget: int) -> Task | None:
        """Return the next batches, for the points that need them."""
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
                result.add_warnings(comparing.join(plan.point, info))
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
        self,
        result: Result,
        pool: Pool,
        receivers: Packed | None,
        budget: Budget | None,
        is_saved: bool,
    ) -> None:
        self._result, self._pool, self._is_saved = result, pool, is_saved
        packed = {} if pool.is_this_process else receivers or {}
        device, caller = pool.machine.device, (sionna_precision(), caller_modes())
        self._template = Task(pool.run, packed, result.seed, device, *caller, budget, {})

    def _task(self, plans: Sequence[PointPlan], probed: Callable[[PointPlan], bool]) -> Task:
        is_elsewhere = not self._pool.is_this_process

        def job(plan: PointPlan) -> Job:
            return plan.job._replace(
                make_link=(is_elsewhere and plan.make_elsewhere) or plan.job.make_link,
                is_compared=self._is_saved or is_elsewhere,
                wants_probe=probed(plan),
            )

        jobs = {plan.number: job(plan) for plan in plans}
        return self._template._replace(jobs=jobs, batch_size=plans[0].point.batch_size)

    def confirm(self, saved: list[PointPlan]) -> None:
        """Build the custom parts of these saved points, and refuse any that has changed."""
        for plans in _grouped(saved, lambda plan: plan.point.batch_size):
            infos = self._described(plans, with_probes=False)
            unclear = [x for x in plans if not comparing.is_same(x.point, infos[x.number])]
            if unclear:
                infos |= self._described(unclear, with_probes=True)
            for plan in plans:
                self._result.add_warnings(comparing.resume(plan.point, infos[plan.number]))

    def _described(self, plans: list[PointPlan], with_probes: bool) -> dict[int, LinkInfo]:
        submit = partial(self._pool.submit, self._task(plans, lambda plan: with_probes))
        outcome = result_of(submit, self._pool.has_stranded_tasks)
        self._result.add_warnings(outcome.warnings)
        return outcome.infos

    def count(self, plans: list[PointPlan], advanced: Callable[[], None]) -> None:
        """Finish all points that the pool has room for. `advanced` is called as counts come in."""

        def lacks_probe(plan: PointPlan) -> bool:
            return self._is_saved and plan.has_custom_parts and not plan.point.frames

        queues = [
            _Queue(group, self._task(group, lacks_probe)._replace(required=plans[0].number))
            for group in _grouped(plans, lambda plan: (plan.frames_key, plan.point.batch_size))
        ]
        try:
            while True:
                with deferring_ctrl_c():
                    queues = [queue for queue in queues if _is_open(queue)]
                    if not queues:
                        return
                    has_advanced = self._step(queues)
                if has_advanced:
                    advanced()
        finally:
            with deferring_ctrl_c():
                for queue in queues:
                    queue.cancel()

    def _step(self, queues: list[_Queue]) -> bool:
        """Hand out tasks, wait a moment, add what is done, and tell whether anything was."""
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


def _grouped(plans: list[PointPlan], key: Callable[[PointPlan], Hashable]) -> list[list[PointPlan]]:
    groups: dict[Hashable, list[PointPlan]] = {}
    for plan in plans:
        groups.setdefault(key(plan), []).append(plan)
    return list(groups.values())


def _is_open(queue: _Queue) -> bool:
    is_open = bool(queue.open_points())
    if not is_open:
        queue.cancel()
    return is_open


def _hand_out(queues: list[_Queue], result: Result, pool: Pool) -> None:
    futures = [future for queue in queues for _, future in queue.pending]
    running, size = sum(not future.done() for future in futures), pool.size()
    # Each worker has its next task waiting, so that it never idles while counts are saved.
    for _ in range(min(2 * size - running, BACKLOG * size - len(futures))):
        for queue in sorted(queues, key=lambda queue: len(queue.pending)):
            task = queue.next_task(result.stop.budget)
            if task:
                queue.pending.append((task, pool.submit(task)))
                break
