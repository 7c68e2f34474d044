"""Endless frames to train a receiver on."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna._support.checks import finite
from iqi_sionna.backend.programs import without_gradients
from iqi_sionna.backend.stream import Key, as_key, next_key
from iqi_sionna.backend.tensors import (
    Tensor,
    compiled,
    constant,
    endless_dataset,
    on_device_of,
    to_numpy,
)
from iqi_sionna.links.pipeline.pipeline import Pipeline

Snrs = float | range | Sequence[float]
DrawSnrs = Callable[[np.random.Generator, int], NDArray[Any]]


def snr_sampler(name: str, snrs: Snrs) -> DrawSnrs:
    """Draws dB values: one number, anywhere in `(low, high)`, or among those of a longer list."""
    is_list = isinstance(snrs, range | list | tuple | np.ndarray) and np.ndim(snrs) == 1
    given: Any = snrs if is_list else [snrs]
    values = [finite(name, to_numpy(x).item() if ops.is_tensor(x) else x, -50, 200) for x in given]
    if not values:
        raise ValueError(f"{name} must be a number or a range (low, high), got {snrs!r}")
    if len(values) == 2 and not isinstance(snrs, range):
        return lambda rng, size: rng.uniform(min(values), max(values), size)
    return lambda rng, size: rng.choice(values, size)


def training_data(pipeline: Pipeline, batch_size: int, draw_no: DrawSnrs) -> Any:
    """Batches `((y, no), bits)`. Each pass over the dataset has frames of its own."""

    @compiled
    def make(no: Tensor, paths: Any, key: Key, values: list[Tensor]) -> Any:
        draw = pipeline.draw(batch_size, paths, key)
        y = pipeline.draw.medium.layout.to_grid(pipeline.received(draw, no, values, key))
        return (y, no), ops.cast(pipeline.transmit.bits.sent(draw.bits), pipeline.dtype)

    def batch(rng: np.random.Generator) -> Any:
        with on_device_of(pipeline.draw.sampler.model), without_gradients():
            no = constant(draw_no(rng, batch_size), pipeline.dtype)
            paths, values = pipeline.draw.outside_xla(batch_size), pipeline.mixer_values()
            return make(no, paths, as_key(rng.integers(2**63, size=3)), values)

    # The dataset runs in a thread of its own. So it takes a key from Sionna's generator once, and
    # makes a first batch here, where errors show too.
    key, passes = to_numpy(next_key()).view(np.uint64).tolist(), itertools.count()

    def batches() -> Iterator[Any]:
        rng = np.random.default_rng([*key, 1 + next(passes)])
        while True:
            yield batch(rng)

    return endless_dataset(batches, batch(np.random.default_rng(key)))
