"""Which batch of a run is being drawn, for the channels that must not repeat themselves."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The run's seed, and the batch's number.
current_batch: ContextVar[tuple[int, int] | None] = ContextVar("batch", default=None)


@contextmanager
def as_batch(seed: int, number: int) -> Iterator[None]:
    """Within, a draw takes the snapshots of this batch of a run."""
    token = current_batch.set((seed, number))
    try:
        yield
    finally:
        current_batch.reset(token)
