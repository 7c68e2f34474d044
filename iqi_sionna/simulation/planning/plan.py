"""A run's points with all that it takes to count them, whether `run` or `sweep` planned them."""

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from iqi_sionna.simulation.counting.job import Job
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.spec.footprint import Footprint
from iqi_sionna.spec.link_spec import LinkSpec


@dataclass
class PointPlan:
    point: Point
    job: Job
    # What makes its link in another process, if the link can get there.
    make_elsewhere: Callable[[], Any] | None
    spec: LinkSpec | None
    frame: Footprint
    # Points that agree on this and on their batch size share their draw, and run together.
    frames_key: Hashable
    # Whether its link has parts that no settings describe.
    has_custom_parts: bool
    # Workers know the point by this.
    number: int = field(default_factory=itertools.count().__next__, init=False)
    # What workers have spent on the points that run with it, compiling aside, and on what.
    seconds: float = 0.0
    timed_frames: int = 0

    @property
    def draws_key(self) -> Hashable:
        """Points that agree on this and on their batch size meet the same bits and channel."""
        return (self.spec.frame, self.spec.channel) if self.spec else self.frames_key

    @property
    def rate(self) -> float:
        """The resource elements that one worker has counted in a second."""
        return self.timed_frames * self.frame.elements / self.seconds


def mixer_figures(spec: LinkSpec, convention: str) -> dict[str, float]:
    """Return the amplitude and the phase of each antenna's mixer, by their columns' names."""
    return {
        f"{mixer.name[:2]}{antenna}_{name}": value + 0.0
        for mixer in (spec.tx_iqi, spec.rx_iqi)
        for antenna, each in enumerate(mixer.imbalances, 1)
        for name, value in zip(("gain_db", "phase_deg"), each.to_db(convention), strict=True)
    }
