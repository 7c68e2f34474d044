"""`run`: the way into the runner for an experiment."""

import hashlib
from functools import partial
from pathlib import Path
from typing import Any

from iqi_sionna.backend.devices import inspect_machine
from iqi_sionna.simulation.convergence import measure_learning_curves, planned_learning_curves
from iqi_sionna.simulation.experiment import overlays
from iqi_sionna.simulation.experiment.experiment import Experiment
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.planning.experiment_plans import plan_all, plan_beside, replan
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.rounds import Progress, count_points, note_machine, with_warnings
from iqi_sionna.simulation.store.folder import Folder, RunFolder
from iqi_sionna.simulation.store.merging import match_points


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
    plans = plan_all(planned)
    if experiment.metric == "estimates":
        result.learning_curves = planned_learning_curves(plans, experiment.stop, allowed)
        with folder.holding(result):
            if not result.learning_curves[0].percentiles:
                machine = inspect_machine(allowed.device)
                note_machine(result, machine)
                measure_learning_curves(result, plans, allowed, machine.device)
        return with_warnings(result)
    for plan, each in zip(plans, planned, strict=True):
        plan.point.theory = overlays.of_point(each.theory, each.settings)
    receivers = {each.settings.receiver for each in planned}
    return count_points(result, plans, folder, allowed, progress, partial(replan, receivers))


def joins(experiment: Experiment, saved: Result) -> bool:
    """Tell whether a folder with this result would take the experiment's points."""
    result = Result(axis=experiment.axis, seed=experiment.seed, stop=experiment.stop)
    result.points = [plan.point for plan in plan_all(plan_beside(experiment, saved.points))]
    try:
        match_points(saved, result)
    except ValueError:
        return False
    return True


def default_folder(experiment: Experiment) -> Path:
    """Return a folder that only these settings lead to, so that the same command resumes.

    Editing the module of a user's receiver leads to another, which spares that user a refusal.
    """
    settings = [each.settings for each in experiment.plan()]
    sources = sorted({source for each in settings for source in each.kind.sources})
    identity = repr([experiment.seed, *(each.values() for each in settings), *sources])
    return Path("results", f"ber-{hashlib.sha256(identity.encode()).hexdigest()[:8]}")
