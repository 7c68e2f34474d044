"""Takes the planned points of `run` or `sweep` to their end, in rounds of fresh workers."""

from collections.abc import Callable, Hashable
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend import is_loaded
from iqi_sionna.backend.devices import Machine, may_have_gpu
from iqi_sionna.plugins.serialisation import pack
from iqi_sionna.simulation.counting.memory import Budget, worker_budget
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.planning import sizing
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.results.notes import sampling_advice
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.progress import is_watched, showing_progress
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.store.folder import RunFolder
from iqi_sionna.simulation.workers import compile_cache
from iqi_sionna.simulation.workers.campaign import Campaign
from iqi_sionna.simulation.workers.pool import Pool
from iqi_sionna.simulation.workers.starting import open_pool
from iqi_sionna.simulation.workers.tasks import OutOfMemoryError

Progress = Callable[[Result], None] | bool | None


def count_points(
    result: Result,
    plans: list[PointPlan],
    folder: RunFolder,
    resources: Resources,
    progress: Progress,
    replan: Callable[[Point], PointPlan | None] = lambda point: None,
) -> Result:
    """Simulate whatever the planned points still lack. `replan` gives the plan of a saved point."""
    result.points = [plan.point for plan in plans]
    receivers = pack(plan.spec.receiver.name for plan in plans if plan.spec)
    if receivers is None and (resources.workers or resources.scheduler):
        raise ValueError(
            "workers build their own copy of a receiver, and this one's function holds what "
            "cannot be pickled: define it in a module, and let it load its model from a file"
        )
    _refuse_what_cannot_fit(plans, resources)
    with folder.holding(result), _reporter(progress) as report:

        def advanced() -> None:
            folder.save(result)
            report(result)

        report(result)
        saved = _saved_plans(result, plans, replan)
        unconfirmed = [plan for each in saved.values() for plan in each if plan.has_custom_parts]
        is_portable = receivers is not None and all(plan.make_elsewhere for plan in plans)
        # Only a process that ends gives back its compiled code, so this one is used only if it has
        # paid for the backend already. Each further round has fresh workers.
        start_here, use_cache = is_loaded(), True
        while unconfirmed or _unfinished(plans):
            left, frames_before = _unfinished(plans), sum(point.frames for point in result.points)
            here = start_here or not is_portable
            specs = (plan.spec for plan in left if plan.spec)
            needs_pool = any(spec.has_sync or spec.coderate for spec in specs)
            try:
                with open_pool(resources, is_portable, here, use_cache, needs_pool) as pool:
                    for plan in left:
                        alike, gpu_bytes = saved.get(plan.draws_key, []), pool.machine.gpu_bytes
                        plan.point.batch_size = sizing.batch_size_for(
                            plan, alike, resources, gpu_bytes
                        )
                    budget = _budget(left, resources, pool)
                    campaign = Campaign(result, pool, receivers, budget, bool(folder.path))
                    campaign.confirm(unconfirmed)
                    unconfirmed = []
                    if left:
                        note_machine(result, pool.machine)
                        campaign.count(left, advanced)
            except OutOfMemoryError as error:
                failed = [plan for plan in left + unconfirmed if plan.number in error.numbers]
                result.add_warnings([sizing.halve_batches(failed, resources, pool.machine.device)])
                # This process never gives a GPU's memory back, so a fresh one would have even less.
                continue
            except compile_cache.CacheFaultError:
                # If the fault lay elsewhere, it now shows as itself.
                compile_cache.trim(0)
                use_cache = False
            except BrokenExecutor:
                if sum(point.frames for point in result.points) == frames_before:
                    raise ChildProcessError(
                        "the process that ran the links has died; is memory_gb too high?"
                    ) from None
            start_here = False
    return with_warnings(result)


def _unfinished(plans: list[PointPlan]) -> list[PointPlan]:
    return [plan for plan in plans if plan.point.stopped == "unfinished"]


def _saved_plans(
    result: Result, plans: list[PointPlan], replan: Callable[[Point], PointPlan | None]
) -> dict[Hashable, list[PointPlan]]:
    """Return the plans of the points that have frames already, by their `draws_key`."""
    if not _unfinished(plans) and not any(plan.has_custom_parts for plan in plans):
        return {}
    own = {id(plan.point): plan for plan in plans}
    saved: dict[Hashable, list[PointPlan]] = {}
    for point in result.points:
        plan = (own.get(id(point)) or replan(point)) if point.frames else None
        if plan:
            saved.setdefault(plan.draws_key, []).append(plan)
    return saved


def _refuse_what_cannot_fit(plans: list[PointPlan], resources: Resources) -> None:
    """Do so before TensorFlow loads. The host's budget does not bound a GPU's batch."""
    wanted = resources.batch_size or 1
    for plan in plans:
        sizing.check_limits(plan.frame, wanted)
        try:
            sizing.fitting(plan.frame, resources.memory_gb, wanted)
        except ValueError:
            if not may_have_gpu(resources.device, bool(resources.scheduler)):
                raise


def _reporter(progress: Progress) -> AbstractContextManager[Callable[[Result], None]]:
    if callable(progress):
        return nullcontext(progress)
    if not (is_watched() if progress is None else progress):
        return nullcontext(lambda result: None)
    return showing_progress()


def _budget(plans: list[PointPlan], resources: Resources, pool: Pool) -> Budget | None:
    if resources.scheduler:
        return None
    # A GPU's batch is in its own memory, where it takes no room from the code.
    is_gpu = pool.machine.device == "gpu"
    batches = [plan.frame.bytes * (1 if is_gpu else plan.point.batch_size) for plan in plans]
    return worker_budget(resources.memory_gb, max(batches, default=1.0), pool.size())


def note_machine(result: Result, machine: Machine) -> None:
    """Record the device and the versions, beside those of the run that this one resumes."""

    def joined(old: str | None, new: str) -> str:
        return ", then ".join(dict.fromkeys([*(old.split(", then ") if old else []), new]))

    result.add_warnings(machine.warnings)
    result.device = joined(result.device, machine.name)
    result.versions = {x: joined(result.versions.get(x), v) for x, v in machine.versions.items()}


def with_warnings(result: Result) -> Result:
    """Issue the result's warnings, and return it."""
    for message in [*result.warnings, *sampling_advice(result, 'sampling="deep-fades"')]:
        warn(message)
    return result
