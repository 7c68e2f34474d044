"""`sweep`: the way into the runner for links that were built in Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from iqi_sionna._support.checks import whole
from iqi_sionna._support.warnings import recorded
from iqi_sionna.model.sampling import read_sampling
from iqi_sionna.simulation.execution.devices import inspect_machine, on_device
from iqi_sionna.simulation.execution.folder import Folder, RunFolder
from iqi_sionna.simulation.execution.plan import PointPlan
from iqi_sionna.simulation.execution.runner import Progress, fill
from iqi_sionna.simulation.output.points import Point
from iqi_sionna.simulation.output.results import Result
from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.schema import about, check_keys
from iqi_sionna.simulation.spec.stop import Stop
from iqi_sionna.simulation.spec.values import parse_numbers

Decibels = float | str | Sequence[float] | None


def sweep(
    links: Callable[..., Any] | Mapping[str, Callable[..., Any]],
    *,
    snr_db: Decibels = None,
    ebno_db: Decibels = None,
    sampling: str = "plain",
    seed: int = 1,
    title: str = "",
    out: Folder = None,
    progress: Progress = None,
    **options: Any,
) -> Result:
    """Measure any links over `snr_db` or `ebno_db`, and give the `Result`.

    Args:
        links: one, or several by label. Each is called as `link(batch_size, ebno_db)`, gives
            `(bits, bits_hat)` with one independent frame in each row, and draws from Sionna's
            generators. A function without arguments that returns the link does too, and is how
            a link with parts of your own gets to workers.
        snr_db, ebno_db: one of them: a number, a list, or a range as in `"0:5:40"`.
        sampling: `deep-fades` reaches low BERs with this package's links on a delay profile.
        seed, title: as in an `Experiment`.
        out, progress: as in `run`.
        options: `frames`, `precision` and `max_frames`, and the resources of `run`.

    >>> from iqi_sionna.links import DifferentialLink
    >>> result = sweep({"plain": DifferentialLink(num_blocks=2)}, snr_db="0:5:10", frames=8)
    >>> [point.x for point in result.curve("plain")]
    [0.0, 5.0, 10.0]
    """
    check_keys(options, [*Stop.model_fields, *Resources.model_fields])
    stop = Stop(**{key: options.pop(key) for key in Stop.model_fields if key in options})
    resources, method = Resources(**options), read_sampling(sampling)
    if (snr_db is None) == (ebno_db is None):
        raise ValueError("give either snr_db or ebno_db")
    axis = "snr_db" if ebno_db is None else "ebno_db"
    with about(axis):
        values = list(dict.fromkeys(parse_numbers(snr_db if ebno_db is None else ebno_db)))
    result = Result(title=title, axis=axis, seed=whole("seed", seed, 0, 2**63 - 1), stop=stop)
    named = links if isinstance(links, Mapping) else {"link": links}
    if not (sources := {str(label): source for label, source in named.items()}):
        raise ValueError("give at least one link")
    if len(sources) < len(named):
        raise ValueError("two links have the same label, once it is text")
    folder = RunFolder(out)
    saved = folder.saved_points()
    machine = inspect_machine("auto" if resources.scheduler else resources.device)
    from iqi_sionna._support.program import parts_may_have_changed
    from iqi_sionna.simulation.execution.link_plans import link_plans, sweep_warnings

    parts_may_have_changed()
    with on_device(machine.device), recorded(mute=True) as log:
        plans = [
            plan
            for label, source in sources.items()
            for plan in link_plans(label, source, axis, values, method, resources, folder, saved)
        ]
    result.add_warnings([*log, *sweep_warnings(plans)])
    known = {(x.point.settings["link"], x.point.probe and x.point.label): x for x in plans}

    def replan(point: Point) -> PointPlan | None:
        digest = point.settings.get("link")
        plan = known.get((digest, point.label)) or known.get((digest, None))
        return plan and replace(plan, point=point)

    return fill(result, plans, folder, resources, progress, replan)
