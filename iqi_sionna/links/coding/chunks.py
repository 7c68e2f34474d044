"""Runs a large batch piece by piece inside one compiled program."""

import math
from collections.abc import Callable
from typing import Any

from keras import ops

from iqi_sionna._support.limits import LANES
from iqi_sionna.backend.tensors import Tensor, stacked


def split(batch_size: Tensor, most: int | None) -> tuple[Tensor, Tensor]:
    """Return the number and the size of the equal chunks, of at most `most`, that hold a batch."""
    if most is None:
        return 1, batch_size
    count, step = (batch_size + most - 1) // most, math.gcd(most, LANES)
    # Several chunks are filled up to whole vectors.
    size = (batch_size + count * step - 1) // (count * step) * step
    return count, (min if isinstance(size, int) else ops.minimum)(size, batch_size)


def in_chunks(
    run: Callable[[Tensor, Tensor], Any], batch_size: Tensor, most: int | None, like: Any
) -> Any:
    """`run(index, size)` for each chunk, joined. `like` gives one frame's outputs."""
    count, size = split(batch_size, most)
    if isinstance(count, int) and count == 1:
        return run(0, batch_size)
    dtypes = tuple(x.dtype for x in like)
    pieces = zip(stacked(lambda index: run(index, size), count, dtypes), like, strict=True)
    return tuple(ops.reshape(x, [-1, *frame.shape])[:batch_size] for x, frame in pieces)
