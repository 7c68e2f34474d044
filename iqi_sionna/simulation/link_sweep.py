"""`sweep`: the way into the runner for links that were built in Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from iqi_sionna._support.checks import known_name, whole
from iqi_sionna._support.generation import parts_may_have_changed
from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend.devices import inspect_machine, on_device
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.schema import check_keys
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.planning.link_axes import Axes, LinkToBuild
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.plots.drawing import PLOT_METRICS
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.runner import Progress, fill
from iqi_sionna.simulation.store.folder import Folder, RunFolder
from iqi_sionna.simulation.store.merging import ELSEWHERE
from iqi_sionna.spec.sampling import read_sampling

Decibels = float | str | Sequence[float] | None


def sweep(
    links: Callable[..., Any] | Mapping[str, Callable[..., Any]],
    *,
    over: Mapping[str, Any] | None = None,
    snr_db: Decibels = None,
    ebno_db: Decibels = None,
    sampling: str = "plain",
    metric: str = "ber",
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
            a link with parts of your own gets to workers. A link with an argument `snr_db` can be
            swept in that, and one with an attribute `bit_rate` has a throughput. Its
            channel is not known, so its BER's upper bound allows for an unseen frame with half
            its bits wrong: for a low BER, give it many short frames.
        over: values by name. Each of `links` is then a function that takes these and returns the
            link. The first name is the x axis; the others, and several SNRs, repeat the curves.
        snr_db, ebno_db: one of them: a number, a list, or a range as in `"0:5:40"`.
        sampling: `deep-fades` reaches low BERs with this package's links on a delay profile.
        metric: what is plotted and stopped on: `ber`, `bler` or `throughput`.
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
    axes, seed = Axes(over, snr_db, ebno_db), whole("seed", seed, 0, 2**63 - 1)
    chosen: Any = known_name("metric", metric, PLOT_METRICS)
    result = Result(title=title, metric=chosen, axis=axes.axis, seed=seed, stop=stop)
    named = links if isinstance(links, Mapping) else {"link": links}
    if not (sources := {str(label): source for label, source in named.items()}):
        raise ValueError("give at least one link")
    if len(sources) < len(named):
        raise ValueError("two links have the same label, once it is text")
    wanted, folder = axes.links(sources), RunFolder(out)
    saved = folder.saved_points()
    machine = inspect_machine("auto" if resources.scheduler else resources.device)
    from iqi_sionna.simulation.planning.link_plans import link_plans, sweep_warnings

    parts_may_have_changed()

    def planned(links: Sequence[LinkToBuild]) -> list[PointPlan]:
        shared = axes.snr_axis, method, resources, folder, saved
        return [plan for link in links for plan in link_plans(link, *shared)]

    with on_device(machine.device), recorded(mute=True) as log:
        plans, witnesses = planned(wanted), planned(_witnesses(axes, sources, wanted, saved))
    digests = {point.settings.get("link") for point in saved}
    for plan in (plan for plan in witnesses if plan.point.settings["link"] not in digests):
        raise ValueError(f"{plan.local.name!r} has changed since its earlier frames. {ELSEWHERE}")
    for plan in plans if result.metric == "throughput" else ():
        if plan.local.info and not plan.local.info.bit_rate:
            raise ValueError(f"metric: {plan.point.label!r} has no bit_rate, so no throughput")
    result.add_warnings([*log, *sweep_warnings(plans)])

    def key(point: Point, by_label: bool) -> Any:
        own = (point.settings.get(name) for name in ("link", *wanted[0].values))
        return *own, point.label if by_label else None

    known = {key(plan.point, bool(plan.point.probe)): plan for plan in witnesses + plans}

    def replan(point: Point) -> PointPlan | None:
        plan = known.get(key(point, True)) or known.get(key(point, False))
        return plan and replace(plan, point=point)

    return fill(result, plans, folder, resources, progress, replan)


def _witnesses(
    axes: Axes, sources: Mapping[str, Any], wanted: list[LinkToBuild], saved: Sequence[Point]
) -> list[LinkToBuild]:
    """A saved link of each curve that this run only adds to, to see if its function changed."""
    if axes.axis not in wanted[0].values:
        return []
    found = {}
    named = {(place.label, place.x) for link in wanted for place in link.places}
    labels = {label for label, _ in named} - {p.label for p in saved if (p.label, p.x) in named}
    for point in saved:
        source = point.label.removesuffix(point.variant)
        if point.label in labels and wanted[0].values.keys() <= point.settings.keys():
            values = {key: point.settings[key] for key in wanted[0].values}
            found[point.label] = axes.link(source, sources[source], values)
    return list(found.values())
