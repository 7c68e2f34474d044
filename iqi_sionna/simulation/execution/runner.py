"""The Monte Carlo runner: an experiment or any links in, a result out."""

import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from iqi_sionna._support.warnings import warn
from iqi_sionna.simulation.execution import compile_cache, sizing, store
from iqi_sionna.simulation.execution.adding import Folder, plan_for
from iqi_sionna.simulation.execution.campaign import needs_frames, run_groups
from iqi_sionna.simulation.execution.devices import Machine, inspect_machine
from iqi_sionna.simulation.execution.groups import Group, group_points
from iqi_sionna.simulation.execution.memory import Budget
from iqi_sionna.simulation.execution.revisions import Revision, latest_revision
from iqi_sionna.simulation.execution.workers import Pool, open_pool
from iqi_sionna.simulation.output.notes import sampling_advice
from iqi_sionna.simulation.output.plots import plot
from iqi_sionna.simulation.output.progress import is_watched, showing_progress
from iqi_sionna.simulation.output.results import Point, Result
from iqi_sionna.simulation.spec import overlays
from iqi_sionna.simulation.spec.experiment import Experiment, Planned
from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.settings import Settings
from iqi_sionna.theory import OutOfRangeError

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
    allowed, plan = Resources(**resources), plan_for(experiment, out)
    result = Result(
        title=experiment.title,
        metric=experiment.metric,
        axis=experiment.axis,
        seed=experiment.seed,
        stop=experiment.stop,
        panels=experiment.panels,
    )
    if experiment.metric == "estimates":
        from iqi_sionna.simulation.execution.convergence import (
            measure_learning_curves,
            planned_learning_curves,
        )

        result.courses = planned_learning_curves(plan, experiment.stop, allowed)
        with saving(result, out, revisions=()):
            if not result.courses[0].percentiles:
                note_machine(result, machine := inspect_machine(allowed.device))
                measure_learning_curves(result, plan, allowed, machine.device)
        return result

    result.points = [new_point(planned) for planned in plan]
    result.add_warnings(experiment.warnings(plan))
    planned = list(zip(result.points, plan, strict=True))
    return fill(
        result,
        group_points([(point, each.settings) for point, each in planned]),
        out,
        allowed,
        progress,
        revisions=[_revision(each.settings) for each in plan],
        annotate=partial(_add_theory, planned),
    )


def _revision(settings: Settings) -> Revision:
    bits = 2 * settings.blocks * settings.num_active * settings.num_bits_per_symbol
    return latest_revision(
        settings.channel,
        settings.antenna_correlation or 0,
        settings.domain,
        coded_bits=bits if settings.coderate else 0,
        receiver=settings.receiver,
        remove_rx_image=settings.receiver_options.get("remove_rx_image", True),
        has_sync=settings.sync == "blind",
    )


def default_folder(experiment: Experiment) -> Path:
    """A folder that only this experiment's settings lead to, so that the same command resumes."""
    identity = repr([experiment.seed, *(each.settings.values() for each in experiment.plan())])
    return Path("results", f"ber-{hashlib.sha256(identity.encode()).hexdigest()[:8]}")


def new_point(planned: Planned) -> Point:
    """The point before its first frame."""
    settings = planned.settings
    return Point(
        label=planned.label,
        variant=planned.variant,
        x=planned.x,
        settings=settings.values(),
        tx_irr_db=settings.irrs_db("tx"),
        rx_irr_db=settings.irrs_db("rx"),
    )


def _add_theory(points: list[tuple[Point, Planned]]) -> None:
    for point, planned in points:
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
    revisions: Sequence[Revision] = (),
    annotate: Callable[[], None] = lambda: None,
) -> Result:
    """Simulate whatever the result's points still lack."""
    for group in groups:
        sizing.fitting(group.frame, resources.memory_gb, resources.batch_size or 1)
        if not group.elsewhere and (resources.workers or resources.scheduler):
            raise ValueError(
                "workers build their own copy of a receiver, and this one's function holds what "
                "cannot be pickled: define it in a module, and let it load its model from a file"
            )
    with saving(result, out, revisions) as save, _reporter(progress) as report:

        def advanced() -> None:
            annotate()
            save()
            report(result)

        advanced()
        # Only a process that ends gives back its compiled code, so this one is used only if it has
        # paid for TensorFlow already. Each further round has fresh workers.
        start_here, use_cache = "tensorflow" in sys.modules, True
        while groups := [group for group in groups if any(map(needs_frames, group.points))]:
            can_travel = all(group.elsewhere for group in groups)
            frames_before = sum(point.frames for point in result.points)
            try:
                with open_pool(
                    resources, can_travel, start_here or not can_travel, use_cache
                ) as pool:
                    note_machine(result, pool.machine)
                    run_groups(groups, result, pool, _size(groups, resources, pool), advanced)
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
    return result


def _reporter(progress: Progress) -> AbstractContextManager[Callable[[Result], None]]:
    if callable(progress):
        return nullcontext(progress)
    if not (is_watched() if progress is None else progress):
        return nullcontext(lambda result: None)
    return showing_progress()


def _size(groups: list[Group], resources: Resources, pool: Pool) -> Budget | None:
    """Set the points' batch sizes, and give each worker its budget."""
    largest = 1.0
    for group in groups:
        size = group.batch_size(resources, pool.machine.device)
        # A GPU's batch is in its own memory, where it takes no room from the code.
        largest = max(largest, group.frame.bytes * (1 if pool.machine.device == "gpu" else size))
        for point in group.points:
            point.batch_size = size
    if resources.scheduler:
        return None
    return Budget(resources.memory_gb, largest, max(1, sizing.num_cores() // pool.size()))


def note_machine(result: Result, machine: Machine) -> None:
    """Record the device and the versions, beside those of the run that this one resumes."""

    def joined(old: str | None, new: str) -> str:
        return ", then ".join(dict.fromkeys([*(old.split(", then ") if old else []), new]))

    result.device = joined(result.device, machine.name)
    versions: Mapping[str, str] = result.versions
    result.versions = {name: joined(versions.get(name), v) for name, v in machine.versions.items()}


@contextmanager
def saving(
    result: Result, out: Folder, revisions: Sequence[Revision]
) -> Iterator[Callable[[], None]]:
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

    with store.claim(folder, result, revisions) if folder else nullcontext():
        try:
            yield save
        except KeyboardInterrupt:
            save(everything=True)
            raise
        save(everything=True)
    for message in [*result.warnings, *sampling_advice(result, 'sampling="deep-fades"')]:
        warn(message)
