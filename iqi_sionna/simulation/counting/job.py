"""What a worker is given: a job for each point, and the batches to count it on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from iqi_sionna.simulation.results.points import LinkInfo


class Job(NamedTuple):
    """What it takes to count one point, whether `run` or `sweep` planned it."""

    # It gives a `LinkSpec`, a `Link`, or any function `(batch_size, ebno_db)`.
    make_link: Callable[[], Any]
    # `snr_db` or `ebno_db`, and its value.
    axis: str
    db: float
    has_deep_fades: bool
    # Jobs of one name share their link. A `LinkSpec` needs none.
    name: str | None = None
    # What is known of a link built by hand, which cannot describe itself.
    info: LinkInfo | None = None
    # Whether its counts may join those of another process or run.
    is_compared: bool = False
    wants_probe: bool = False


@dataclass
class Batch:
    """A numbered batch of a run's frames, with the latest output of each stage."""

    seed: int
    number: int
    size: int
    _latest: dict[int, tuple[Hashable, Any]] = field(default_factory=dict, init=False)

    def once(self, route: tuple[int, ...], stage: Callable[..., Any], *inputs: Any) -> Any:
        """Return `stage(*inputs)`, which is kept for the next points that take the same `route`."""
        depth = len(route)
        if depth not in self._latest or self._latest[depth][0] != route:
            self._latest[depth] = route, stage(*inputs)
        return self._latest[depth][1]
