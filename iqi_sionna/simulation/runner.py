"""The Monte Carlo runner: an experiment or any links in, a result out."""

import hashlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from iqi_sionna._checks import ModelWarning
from iqi_sionna.simulation import overlays, sizing, store
from iqi_sionna.simulation.campaign import Lane, run_lanes, update_stop
from iqi_sionna.simulation.devices import Machine, inspect_machine
from iqi_sionna.simulation.experiment import Experiment, Planned
from iqi_sionna.simulation.groups import Group, group_points
from iqi_sionna.simulation.plots import plot
from iqi_sionna.simulation.results import Point, Result
from iqi_sionna.simulation.shifts import plan_shifts
from iqi_sionna.simulation.tasks import Job
from iqi_sionna.simulation.workers import Resources, open_pool
from iqi_sionna.theory import OutOfRangeError

Folder = str | PathLike[str] | None
Progress = Callable[[Result], None] | None


def run(
    experiment: Experiment, out: Folder = None, *, progress: Progress = None, **resources: Any
) -> Result:
    """Run an experiment. With `out`, save it there as it goes, and resume what is there.

    `resources` are `device`, `workers`, `scheduler`, `memory_gb` and `batch_size`, as on the
    command line. `progress` is called with the result so far.
    """
    allowed, plan = Resources(**resources), experiment.plan()
    result = Result(
        title=experiment.title,
        metric=experiment.metric,
        axis=experiment.axis,
        seed=experiment.seed,
        stop=experiment.stop,
    )
    if experiment.metric == "estimates":
        from iqi_sionna.simulation.convergence import measure_courses, planned_courses

        result.courses = planned_courses(plan, experiment.stop, allowed)
        with saving(result, out):
            if not result.courses[0].percentiles:
                note_machine(result, machine := inspect_machine(allowed.device))
                measure_courses(result, plan, allowed, machine.device)
        return result

    result.points = [_point(planned) for planned in plan]
    groups = group_points([(p, each.settings) for p, each in zip(result.points, plan, strict=True)])
    doubts = [doubt for planned in plan for doubt in planned.settings.doubts()]
    return fill(result, groups, out, allowed, progress, doubts, partial(_add_theory, plan))


def default_folder(experiment: Experiment) -> Path:
    """A folder that only this experiment's settings lead to, so that the same command resumes."""
    identity = repr([experiment.seed, *(each.settings.values() for each in experiment.plan())])
    return Path("results", f"ber-{hashlib.sha256(identity.encode()).hexdigest()[:8]}")


def _point(planned: Planned) -> Point:
    settings = planned.settings
    return Point(
        label=planned.label,
        variant=planned.variant,
        x=planned.x,
        settings=settings.values(),
        tx_irr_db=settings.irrs_db("tx"),
        rx_irr_db=settings.irrs_db("rx"),
    )


def _add_theory(plan: list[Planned], result: Result) -> None:
    for planned, point in zip(plan, result.points, strict=True):
        if point.facts and point.facts.snr_db is not None and not point.theory:
            for formula in planned.theory:
                try:
                    value = overlays.evaluate(formula, planned.settings, point.facts.snr_db)
                    point.theory[formula] = value
                except OutOfRangeError as error:
                    point.theory[formula] = str(error)


def fill(
    result: Result,
    groups: list[Group],
    out: Folder,
    resources: Resources,
    progress: Progress,
    doubts: Sequence[str] = (),
    annotate: Callable[[Result], None] = lambda result: None,
) -> Result:
    """Simulate whatever the result's points still lack."""
    for group in groups:
        sizing.fitting(group.frame, resources.memory_gb, resources.batch_size or 1)
    with saving(result, out) as save:
        result.warnings = list(dict.fromkeys([*result.warnings, *doubts]))
        for point in result.points:
            update_stop(point, result)
        groups = [g for g in groups if any(p.stopped == "unfinished" for p in g.points)]

        def advanced() -> None:
            annotate(result)
            save()
            if progress:
                progress(result)

        advanced()
        shifts = plan_shifts(groups, resources) if groups else []
        can_travel = all(group.elsewhere for group in groups)
        for shift in shifts:
            threads = partial(_num_threads, groups, resources, shift.code_bytes)
            with open_pool(resources, threads, can_travel, fresh=len(shifts) > 1) as pool:
                note_machine(result, pool.machine)
                for group in groups:
                    size = group.batch_size(resources, pool.machine.device)
                    for point in group.points:
                        point.batch_size = size
                lanes = []
                for number, part in enumerate(shift.parts):
                    start = part.here if pool.is_local else part.elsewhere
                    assert start is not None
                    lanes.append(Lane(Job(start, number), part.points))
                run_lanes(lanes, result, pool, advanced)
    return result


def _num_threads(groups: list[Group], resources: Resources, code_bytes: float, device: str) -> int:
    if device == "gpu":
        return 1
    largest = max(group.batch_size(resources, device) * group.frame.bytes for group in groups)
    return sizing.num_threads(largest, resources.memory_gb - code_bytes / 1e9)


def note_machine(result: Result, machine: Machine) -> None:
    """Record the device and the versions, beside those of the run that this one resumes."""

    def joined(old: str | None, new: str) -> str:
        return ", then ".join(dict.fromkeys([*(old.split(", then ") if old else []), new]))

    result.device = joined(result.device, machine.name)
    versions: Mapping[str, str] = result.versions
    result.versions = {name: joined(versions.get(name), v) for name, v in machine.versions.items()}


@contextmanager
def saving(result: Result, out: Folder) -> Iterator[Callable[[], None]]:
    """Gives a function that saves progress. All files are written at the end, also of a Ctrl-C."""
    folder = None if out is None else Path(out)

    def save(everything: bool = False) -> None:
        # A run that fails before its first count leaves the folder free for the mended command.
        measured = any(p.frames for p in result.points) or any(
            c.percentiles for c in result.courses
        )
        if folder and measured:
            store.save_progress(folder, result)
            if everything:
                store.save_table(folder, result)
                plot(result, folder / f"{store.stem(result)}.png")

    with store.claim(folder, result) if folder else nullcontext():
        try:
            yield save
        except KeyboardInterrupt:
            save(everything=True)
            raise
        save(everything=True)
    for doubt in result.warnings:
        warnings.warn(doubt, ModelWarning, stacklevel=4)
