"""The one random stream: a batch has one key, which is branched by role.

A key is three 64-bit words. Each role draws from its own branch, so the bits, the channel and the
noise stay the same whatever else a link draws, and nothing has to count the numbers that are taken.
Branching only adds to a key, which works on any backend and within compiled code.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from enum import IntEnum
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.backend import TENSORFLOW, backend_name
from iqi_sionna.backend.tensors import Tensor, constant_like

# isort: split
from keras import ops
from sionna.phy import config

if TYPE_CHECKING or backend_name() == TENSORFLOW:
    from iqi_sionna.backend.tensorflow import stream as _chosen
else:
    from iqi_sionna.backend.torch import stream as _chosen

Key: TypeAlias = Tensor
GENERATOR = _chosen.GENERATOR
as_key = _chosen.as_key
next_key = _chosen.next_key
random_words = _chosen.random_words


class Role(IntEnum):
    """What a link draws random numbers for. Another value would give a seed other counts."""

    BITS = 1
    CHANNEL = 2
    NOISE = 3
    # The further samples that a receiver with sync listens to.
    LATER_NOISE = 4
    DEEP_FADES = 5
    TX_SPREAD = 6
    RX_SPREAD = 7
    TX_IMPAIRMENTS = 8
    ANTENNA_IMPAIRMENTS = 9
    RX_IMPAIRMENTS = 10


def drawing_from(key: Key | None, role: Role) -> AbstractContextManager[None]:
    """Return a context in which Sionna's blocks draw from this branch of `key`, if there is one."""
    if key is None:
        return nullcontext()
    return _chosen.drawing_with_key(key + constant_like((0, 0, role.value), key))


def piece_key(key: Key, index: Tensor) -> Key:
    """Return the key of one piece of a batch. The first piece has the batch's own."""
    number = index if isinstance(index, int) else ops.cast(index, "int64")
    return key + number * constant_like((0, 1, 0), key)


def _words(seed: int, number: int) -> NDArray[np.int64]:
    # TensorFlow takes a small seed as a counter, so neighbouring seeds would overlap.
    words = np.random.SeedSequence(seed, spawn_key=(number,)).generate_state(4, np.uint64) >> 1
    return words.astype(np.int64)


def batch_key(seed: int, batch: int) -> Key:
    """Return the key of a run's batch. It is the first that a link takes after `start_stream`."""
    return _chosen.first_key(_words(seed, batch)[:3])


def start_stream(seed: int, number: int) -> None:
    """Set all of Sionna's generators to the stream of this number, for code that draws itself."""
    *for_backend, for_python = _words(seed, number).tolist()
    config.py_rng.seed(for_python)
    config.np_rng.bit_generator.state = np.random.PCG64(for_python).state
    _chosen.seed_generators(np.array(for_backend, np.int64))


@contextmanager
def keeping_generators() -> Iterator[None]:
    """On leaving, Sionna's seed and generators are as they were, and so are PyTorch's own."""
    seed, py_rng, np_rng = config.seed, config.py_rng, config.np_rng
    py_state, np_state = py_rng.getstate(), np_rng.bit_generator.state
    try:
        with _chosen.keeping_generators():
            yield
    finally:
        config._seed, config._py_rng, config._np_rng = seed, py_rng, np_rng
        py_rng.setstate(py_state)
        np_rng.bit_generator.state = np_state
