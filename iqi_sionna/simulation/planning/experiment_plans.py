"""Plans the points of an experiment."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from iqi_sionna._support.digest import canonical
from iqi_sionna.simulation.counting.job import Job
from iqi_sionna.simulation.experiment.experiment import DEFAULT_WARMUP, Experiment, Planned
from iqi_sionna.simulation.experiment.settings import Settings, system_values
from iqi_sionna.simulation.experiment.values import irrs_db
from iqi_sionna.simulation.planning.plan import PointPlan, mixer_figures
from iqi_sionna.simulation.planning.sizing import frame_size
from iqi_sionna.simulation.results.points import Point


def plan_beside(experiment: Experiment, saved: Sequence[Point]) -> list[Planned]:
    """Plan it with the warm-up that a saved run chose, where the experiment leaves that open."""
    plan, known = experiment.plan(), {canonical(point.settings) for point in saved}
    warmups = {point.settings.get("warmup_blocks", 0) for point in saved}
    shared = sorted(warmup for warmup in warmups if warmup >= DEFAULT_WARMUP)

    def found(plan: list[Planned]) -> int:
        return sum(canonical(planned.settings.values()) in known for planned in plan)

    if not shared or found(plan) == len(plan):
        return plan
    return max([*map(experiment.plan, shared), plan], key=found)


def plan_point(settings: Settings, label: str = "", x: float = 0.0, **fields: Any) -> PointPlan:
    """Plan a point with these settings, and with any further `fields` of `Point`."""
    spec = settings.link()
    point = Point(
        label=label,
        x=x,
        settings=settings.values(),
        tx_irr_db=irrs_db(spec.tx_iqi.imbalances),
        rx_irr_db=irrs_db(spec.rx_iqi.imbalances),
        mixers={} if settings.device is None else mixer_figures(spec, settings.iqi_convention),
        **fields,
    )
    axis, has_fades = "snr_db" if settings.ebno_db is None else "ebno_db", bool(settings.sampling)
    job = Job(settings.link, axis, getattr(settings, axis), has_fades)
    frame, is_custom = frame_size(spec, has_fades), bool(spec.receiver.custom)
    # A payload that cannot be is refused before TensorFlow loads.
    _ = spec.payload.shape
    return PointPlan(point, job, settings.link, spec, frame, (spec.draw, has_fades), is_custom)


def plan_all(planned: Sequence[Planned]) -> list[PointPlan]:
    """Plan each of an experiment's points."""
    return [
        plan_point(
            each.settings, each.label, each.x, variant=each.variant, coordinates=each.coordinates
        )
        for each in planned
    ]


def replan(receivers: set[str], point: Point) -> PointPlan | None:
    """Plan a saved point again, in a run of these `receivers`."""
    # Another receiver may not be registered now. Its point still tells which frames it had.
    is_known = point.settings.get("receiver") in receivers
    frames_alone = {**system_values(point.settings), "receiver": "coherent"}
    for values in (point.settings, frames_alone):
        with suppress(ValueError):
            plan = plan_point(Settings(**values))
            return replace(plan, point=point, has_custom_parts=plan.has_custom_parts and is_known)
    return None
