"""Endless frames to train a receiver on."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sionna.phy import config

from iqi_sionna._support.backend import Tensor, compiled
from iqi_sionna._support.checks import finite

if TYPE_CHECKING:
    from iqi_sionna.links.link import Link

Levels = float | range | Sequence[float]
DrawLevels = Callable[[np.random.Generator, int], NDArray[Any]]


def level_sampler(name: str, levels: Levels) -> DrawLevels:
    """Draws dB values: one number, anywhere in `(low, high)`, or among those of a longer list."""
    is_list = isinstance(levels, range | list | tuple | np.ndarray) and np.ndim(levels) == 1
    given: Any = levels if is_list else [levels]
    values = [finite(name, np.asarray(x).item() if tf.is_tensor(x) else x, -50, 200) for x in given]
    if not values:
        raise ValueError(f"{name} must be a number or a range (low, high), got {levels!r}")
    if len(values) == 2 and not isinstance(levels, range):
        return lambda rng, size: rng.uniform(min(values), max(values), size)
    return lambda rng, size: rng.choice(values, size)


def training_data(
    link: "Link", batch_size: int, draw_no: DrawLevels
) -> "tf.data.Dataset[tuple[tuple[Tensor, Tensor], Tensor]]":
    """Batches `((y, no), bits)`. Each pass over the dataset has frames of its own."""

    @compiled
    def make(no: Tensor, paths: Any, stream: Tensor, values: list[Tensor]) -> Any:
        draw = link.draw(batch_size, paths, stream)
        with link.mixers_as(values):
            y = link.receive(link.transmit(draw.bits, draw.channel, stream), draw.noise, no, stream)
        bits = tf.cast(link.payload.sent(draw.bits), link.rdtype)
        return (link.layout.to_grid(y), no), bits

    def batch(rng: np.random.Generator) -> Any:
        no = tf.constant(draw_no(rng, batch_size), link.rdtype)
        stream = tf.constant(rng.integers(2**63, size=3))
        return make(no, link.draw_outside_xla(batch_size), stream, link.mixer_values())

    # The dataset runs in a thread of its own. So it takes a key from Sionna's generator once, and
    # is traced here, where errors show too.
    key, passes = config.tf_rng.uniform_full_int([2], tf.uint64).numpy().tolist(), itertools.count()
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, batch(np.random.default_rng(key)))

    def batches() -> Iterator[Any]:
        rng = np.random.default_rng([*key, 1 + next(passes)])
        while True:
            yield batch(rng)

    dataset = tf.data.Dataset.from_generator(batches, output_signature=specs)
    return dataset.apply(tf.data.experimental.assert_cardinality(tf.data.INFINITE_CARDINALITY))
