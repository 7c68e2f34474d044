"""Workers that each run one task at a time."""

import uuid
from collections.abc import Sequence
from concurrent.futures import Executor, Future

from iqi_sionna.backend.devices import Machine
from iqi_sionna.simulation.workers.tasks import Outcome, Task, perform


class Pool:
    def __init__(
        self, executors: Sequence[Executor], machine: Machine, is_this_process: bool = False
    ) -> None:
        self.machine, self.is_this_process = machine, is_this_process
        # Tells the compiled links of this run from those of another.
        self.run = uuid.uuid4().hex
        self._tasks: dict[Executor, list[Future[Outcome]]] = {each: [] for each in executors}

    def submit(self, task: Task) -> Future[Outcome]:
        """Give the task to the worker that has the fewest."""
        for futures in self._tasks.values():
            futures[:] = [future for future in futures if not future.done()]
        executor = min(self._tasks, key=lambda each: len(self._tasks[each]))
        future = executor.submit(perform, task)
        self._tasks[executor].append(future)
        return future

    def size(self) -> int:
        """Return how many tasks can run at once."""
        return len(self._tasks)

    def has_stranded_tasks(self) -> bool:
        """Tell whether tasks wait on a worker that has stopped, and should be handed out again."""
        return False
