"""The Monte Carlo runner: an experiment or any links in, a result out."""

import hashlib
from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend import is_loaded, require_tensorflow
from iqi_sionna.backend.devices import Machine, inspect_machine, may_have_gpu
from iqi_sionna.plugins.serialisation import pack
from iqi_sionna.simulation.convergence import (
    measure_learning_curves,
    planned_learning_curves,
)
from iqi_sionna.simulation.counting.memory import Budget, worker_budget
from iqi_sionna.simulation.experiment import overlays
from iqi_sionna.simulation.experiment.experiment import Experiment
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.settings import RECEIVER_CODE, Settings, system_values
from iqi_sionna.simulation.planning import sizing
from iqi_sionna.simulation.planning.plan import PointPlan, plan_point
from iqi_sionna.simulation.results.notes import repeated_snapshots, sampling_advice
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.progress import is_watched, showing_progress
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.store.folder import Folder, RunFolder
from iqi_sionna.simulation.store.merging import match_points, plan_beside
from iqi_sionna.simulation.workers import compile_cache
from iqi_sionna.simulation.workers.campaign import Campaign, needs_frames
from iqi_sionna.simulation.workers.pool import Pool
from iqi_sionna.simulation.workers.starting import open_pool
from iqi_sionna.simulation.workers.tasks import OutOfMemoryError
from iqi_sionna.spec.revisions import latest_revision

Progress = Callable[[Result], None] | bool | None


def run(
    experiment: Experiment, out: Folder = None, *, progress: Progress = None, **resources: Any
) -> Result:
    """Run an experiment, and give its `Result`.

    Args:
        experiment: what to run.
        out: a folder to save in as it goes. What is there already is resumed, or added to.
        progress: called with the result so far. By default a terminal or a notebook shows it;
            `False` turns that off.
        resources: `device`, `workers`, `scheduler`, `memory_gb` and `batch_size`, as the flags.

    >>> study = Experiment(link={"blocks": 2, "warmup_blocks": 0, "snr_db": 5}, stop={"frames": 8})
    >>> run(study).points[0].bits
    3968
    """
    require_tensorflow("running an experiment")
    allowed, folder = Resources(**resources), RunFolder(out)
    planned = plan_beside(experiment, folder.saved_points())
    result = Result(
        title=experiment.title,
        metric=experiment.metric,
        axis=experiment.axis,
        seed=experiment.seed,
        stop=experiment.stop,
        panels=experiment.panels,
    )
    result.add_warnings(experiment.warnings(planned))
    plans = [plan_point(each.settings, each.label, each.x, each.variant) for each in planned]
    if experiment.metric == "estimates":
        result.learning_curves = planned_learning_curves(plans, experiment.stop, allowed)
        with folder.holding(result):
            if not result.learning_curves[0].percentiles:
                _note_machine(result, machine := inspect_machine(allowed.device))
                measure_learning_curves(result, plans, allowed, machine.device)
        return _with_warnings(result)
    for plan, each in zip(plans, planned, strict=True):
        plan.point.theory = overlays.of_point(each.theory, each.settings)
    return fill(result, plans, folder, allowed, progress, _replan)


def joins(experiment: Experiment, saved: Result) -> bool:
    """Whether a folder with this result would take the experiment's points."""
    planned = plan_beside(experiment, saved.points)
    result = Result(axis=experiment.axis, seed=experiment.seed, stop=experiment.stop)
    result.points = [plan_point(x.settings, x.label, x.x, x.variant).point for x in planned]
    try:
        match_points(saved, result)
    except ValueError:
        return False
    return True


def default_folder(experiment: Experiment) -> Path:
    """A folder that only this experiment's settings lead to, so that the same command resumes."""
    identity = repr([experiment.seed, *(each.settings.values() for each in experiment.plan())])
    return Path("results", f"ber-{hashlib.sha256(identity.encode()).hexdigest()[:8]}")


def _replan(point: Point) -> PointPlan | None:
    own = {name: value for name, value in point.settings.items() if name != RECEIVER_CODE}
    # A receiver that is not registered now still tells which frames it had.
    for values in (own, {**system_values(own), "receiver": "coherent"}):
        with suppress(ValueError):
            return replace(plan_point(Settings(**values)), point=point)
    return None


def fill(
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
    revisions = [latest_revision(plan.spec) if plan.spec else None for plan in plans]
    with folder.holding(result, revisions), _reporter(progress) as report:

        def advanced() -> None:
            result.add_warnings(repeated_snapshots(result))
            folder.save(result)
            report(result)

        report(result)
        is_settled = not any(needs_frames(p.point) or p.has_custom_parts for p in plans)
        saved = [] if is_settled else [x for p in result.points if p.frames and (x := replan(p))]
        unconfirmed = _with_custom_parts(saved, plans)
        is_portable = receivers is not None and all(plan.remote for plan in plans)
        # Only a process that ends gives back its compiled code, so this one is used only if it has
        # paid for the backend already. Each further round has fresh workers.
        start_here, use_cache = is_loaded(), True
        while (left := [plan for plan in plans if needs_frames(plan.point)]) or unconfirmed:
            frames_before = sum(point.frames for point in result.points)
            try:
                with open_pool(
                    resources, is_portable, start_here or not is_portable, use_cache
                ) as pool:
                    for plan in left:
                        size = sizing.batch_size_for(plan, saved, resources, pool.machine.gpu_bytes)
                        plan.point.batch_size = size
                    campaign = Campaign(result, pool, receivers, _budget(left, resources, pool))
                    campaign.confirm(unconfirmed)
                    unconfirmed = []
                    if left:
                        _note_machine(result, pool.machine)
                        campaign.count(left, advanced)
            except OutOfMemoryError as error:
                failed = [left[n] if n >= 0 else unconfirmed[-1 - n] for n in error.args[0]]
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
    return _with_warnings(result)


def _refuse_what_cannot_fit(plans: list[PointPlan], resources: Resources) -> None:
    """Before TensorFlow loads. The host's budget does not bound a GPU's batch."""
    for plan in plans:
        sizing.check_limits(plan.frame, wanted := resources.batch_size or 1)
        try:
            sizing.fitting(plan.batching, resources.memory_gb, wanted)
        except ValueError:
            if not may_have_gpu(resources.device, bool(resources.scheduler)):
                raise


def _with_custom_parts(saved: list[PointPlan], plans: list[PointPlan]) -> list[PointPlan]:
    """One saved point for each link or receiver of this run that has parts of a user's."""
    receivers = {plan.spec.receiver.custom for plan in plans if plan.spec}
    chosen: dict[Any, PointPlan] = {}
    for each in saved:
        if each.has_custom_parts and each.point.counts_version is None:
            if each.local.name is not None:
                chosen[each.local.name] = each
            elif each.spec and each.spec.receiver.custom in receivers:
                chosen[each.spec.detect] = each
    return list(chosen.values())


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


def _note_machine(result: Result, machine: Machine) -> None:
    """Record the device and the versions, beside those of the run that this one resumes."""

    def joined(old: str | None, new: str) -> str:
        return ", then ".join(dict.fromkeys([*(old.split(", then ") if old else []), new]))

    result.add_warnings(machine.warnings)
    result.device = joined(result.device, machine.name)
    versions: Mapping[str, str] = result.versions
    result.versions = {name: joined(versions.get(name), v) for name, v in machine.versions.items()}


def _with_warnings(result: Result) -> Result:
    for message in [*result.warnings, *sampling_advice(result, 'sampling="deep-fades"')]:
        warn(message)
    return result
