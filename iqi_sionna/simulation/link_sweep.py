"""`sweep`: the way into the runner for links that were built in Python."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from iqi_sionna._support.checks import known_name, whole
from iqi_sionna._support.digest import canonical
from iqi_sionna._support.warnings import recorded
from iqi_sionna.backend.devices import inspect_machine, on_device
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.schema import check_keys
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.planning.link_axes import Axes, LinkToBuild
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.plots.drawing import PLOT_METRICS
from iqi_sionna.simulation.results.points import SNR_AXES, Point
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.rounds import Progress, count_points
from iqi_sionna.simulation.store.comparing import ELSEWHERE
from iqi_sionna.simulation.store.folder import Folder, RunFolder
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
    seed: int | None = None,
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
        seed: decides all frames, and what the links' functions draw. The default is Sionna's
            `config.seed` if that is set, and else 1. Sionna's generators are left as they were.
        title: of the plot.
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
    axes = Axes(over, snr_db, ebno_db)
    chosen: Any = known_name("metric", metric, PLOT_METRICS)
    named = links if isinstance(links, Mapping) else {"link": links}
    sources = {str(label): source for label, source in named.items()}
    if not sources:
        raise ValueError("give at least one link")
    if len(sources) < len(named):
        raise ValueError("two links have the same label, once it is text")
    wanted, folder = axes.links(sources), RunFolder(out)
    witnesses = _witnesses(axes, sources, wanted, folder.saved_points())
    machine = inspect_machine("auto" if resources.scheduler else resources.device)
    # These load the backend.
    from sionna.phy import config

    from iqi_sionna.backend.stream import keeping_generators
    from iqi_sionna.simulation.planning.building import build_links
    from iqi_sionna.simulation.planning.link_plans import link_plans, sweep_warnings

    default_seed = 1 if config.seed is None else config.seed % 2**63
    seed = whole("seed", default_seed if seed is None else seed, 0, 2**63 - 1)
    with keeping_generators(), on_device(machine.device), recorded(mute=True) as log:
        everything = [*wanted, *(link for _, link in witnesses)]
        built = build_links(everything, axes.snr_axis, seed, resources, machine.gpu_bytes)
        planned = [link_plans(each, axes.snr_axis, method) for each in built]
    built, of_witnesses = built[: len(wanted)], built[len(wanted) :]
    for (point, _), each in zip(witnesses, of_witnesses, strict=True):
        if each.digest != point.settings.get("link"):
            raise ValueError(
                f"{each.wanted.name!r} has changed since its earlier frames. {ELSEWHERE}"
            )
    for each in built:
        if chosen == "throughput" and each.info and not each.info.bit_rate:
            raise ValueError(f"metric: {each.wanted.label!r} has no bit_rate, so no throughput")
        if not each.make_elsewhere and (resources.workers or resources.scheduler):
            raise ValueError(
                "workers build their own copy of a link: pass a function without arguments that "
                "returns it, in place of the link itself"
            )
    result = Result(title=title, metric=chosen, axis=axes.axis, seed=seed, stop=stop)
    result.add_warnings([*log, *sweep_warnings(built)])
    plans = [plan for of_link in planned[: len(wanted)] for plan in of_link]
    by_link = {_link_of(first.point): first for first, *_ in planned}
    return count_points(result, plans, folder, resources, progress, partial(_replan, by_link))


def _link_of(point: Point) -> str:
    """Return what the points of one link have in common: their settings but for the SNR."""
    return canonical({key: x for key, x in point.settings.items() if key not in SNR_AXES})


def _replan(by_link: Mapping[str, PointPlan], point: Point) -> PointPlan | None:
    """Plan a saved point again, if this sweep has built its link."""
    plan = by_link.get(_link_of(point))
    if plan is None or plan.job.axis not in point.settings:
        return None
    return replace(plan, point=point, job=plan.job._replace(db=point.settings[plan.job.axis]))


def _witnesses(
    axes: Axes, sources: Mapping[str, Any], wanted: list[LinkToBuild], saved: Sequence[Point]
) -> list[tuple[Point, LinkToBuild]]:
    """Return a saved point of each curve that this run only adds to, with its link to build.

    That shows whether the curve's function has changed.
    """
    keys = wanted[0].values.keys()
    if axes.axis not in keys:
        return []
    curves = {each.label: link.label for link in wanted for each in link.positions}
    named = {(each.label, each.x) for link in wanted for each in link.positions}
    added_to = curves.keys() - {point.label for point in saved if (point.label, point.x) in named}
    last = {p.label: p for p in saved if p.label in added_to and keys <= p.settings.keys()}
    found = []
    for label, point in last.items():
        values = {key: point.settings[key] for key in keys}
        found.append((point, axes.link(curves[label], sources[curves[label]], values)))
    return found
