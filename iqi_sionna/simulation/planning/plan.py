"""A run's points with all that it takes to count them, whether `run` or `sweep` planned them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.experiment.values import irrs_db
from iqi_sionna.simulation.results.points import LinkInfo, Point
from iqi_sionna.spec.footprint import Footprint, footprint
from iqi_sionna.spec.link_spec import LinkSpec


class Job(NamedTuple):
    """What a worker needs to count one point."""

    # Gives a `LinkSpec`, a `Link`, or any function `(batch_size, ebno_db)`.
    make_link: Callable[[], Any]
    # `snr_db` or `ebno_db`, and its value.
    axis: str
    db: float
    has_deep_fades: bool
    # Jobs of one name share their link.
    name: str | None = None
    # Of a function, which cannot describe itself.
    info: LinkInfo | None = None
    # Whether its counts go into a folder.
    is_saved: bool = False


@dataclass
class PointPlan:
    point: Point
    # For this process, and for another if the link can get there.
    local: Job
    remote: Job | None
    spec: LinkSpec | None
    # What a frame takes in memory, and what the size of a batch is reckoned with.
    frame: Footprint
    batching: Footprint
    # Points that agree on this and on their batch size see the same frames, and run together.
    frames_key: Hashable
    # Whether its link has parts that no settings describe.
    has_custom_parts: bool = False
    # What workers have spent on the points that run with it, compiling aside, and on what.
    seconds: float = 0.0
    timed_frames: int = 0

    @property
    def rate(self) -> float:
        """Resource elements a second, of one worker."""
        return self.timed_frames * self.frame.elements / self.seconds


def mixer_figures(spec: LinkSpec, convention: str) -> dict[str, float]:
    """The amplitude and the phase of each antenna's mixer, by their columns' names."""
    return {
        f"{mixer.name[:2]}{antenna}_{name}": value + 0.0
        for mixer in (spec.tx_iqi, spec.rx_iqi)
        for antenna, each in enumerate(mixer.imbalances, 1)
        for name, value in zip(("gain_db", "phase_deg"), each.to_db(convention), strict=True)
    }


def plan_point(settings: Settings, label: str = "", x: float = 0.0, variant: str = "") -> PointPlan:
    """Of a point with these settings, before its first frame."""
    spec = settings.link()
    point = Point(
        label=label,
        variant=variant,
        x=x,
        settings=settings.values(),
        tx_irr_db=irrs_db(spec.tx_iqi.imbalances),
        rx_irr_db=irrs_db(spec.rx_iqi.imbalances),
        mixers={} if settings.device is None else mixer_figures(spec, settings.iqi_convention),
    )
    axis, has_fades = "snr_db" if settings.ebno_db is None else "ebno_db", bool(settings.sampling)
    job = Job(settings.link, axis, getattr(settings, axis), has_fades)
    frame = footprint(spec, has_fades)
    # A payload that cannot be is refused before TensorFlow loads.
    _ = spec.payload.shape
    return PointPlan(
        point, job, job, spec, frame, frame, (spec.draw, has_fades), bool(spec.receiver.custom)
    )
