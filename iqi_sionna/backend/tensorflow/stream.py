"""Keys and Sionna's generator, on TensorFlow.

Sionna's generator is a variable on one device, and XLA refuses it on any other. So a link takes a
key outside XLA, and within it Sionna's blocks draw from that plain tensor. This takes private names
of both libraries, which `tests/backend/test_private_names.py` guards.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import tensorflow as tf
from sionna.phy import config

from iqi_sionna.backend.tensorflow.tensors import Tensor, eagerly, is_compiling

# What a user's part should draw from.
GENERATOR = "sionna.phy.config.tf_rng"
# TensorFlow's generators move their counter by this much for each number.
_COUNTER_STEP = 256


class _TensorGenerator(tf.random.Generator):
    def __init__(self, state: Tensor) -> None:
        self._state_var, self._alg = tf.convert_to_tensor(state), config.tf_rng.algorithm
        self._distribution_strategy = None

    def skip(self, delta: Tensor) -> Tensor:
        before = self._state_var
        self._state_var = before + tf.cast(delta, tf.int64) * [_COUNTER_STEP, 0, 0]
        return before


def _key_at(counter: Tensor, key: Tensor) -> Tensor:
    # A generator takes a dozen operations for this, which would slow a short batch by a tenth.
    algorithm = config.tf_rng.algorithm
    shape, alg = _as_tensors(algorithm) if tf.executing_eagerly() else ([3], algorithm)
    return tf.raw_ops.StatelessRandomUniformFullIntV2(
        shape=shape, key=key, counter=counter, alg=alg, dtype=tf.int64
    )


@cache
def _as_tensors(algorithm: int) -> tuple[Tensor, Tensor]:
    """With anything but tensors for inputs, the operation takes twice as long."""
    return tf.constant([3]), tf.constant(algorithm)


def as_key(words: Any) -> Tensor:
    """Return three random 63-bit words as a key."""
    return tf.constant(words)


def random_words() -> Tensor:
    """Draw two `int32` words from Sionna's generator."""
    return tf.bitcast(config.tf_rng.uniform_full_int([2], tf.uint32), tf.int32)


def first_key(words: Any) -> Tensor:
    """Return what `next_key` gives after `seed_generators(words)`, and touch no generator."""
    unsigned = words.view("uint64")
    return _key_at(tf.constant(unsigned[:2]), tf.constant(unsigned[2:]))


def next_key() -> Tensor:
    """Draw a key from Sionna's generator. Each replica of a distributed link gets its own."""
    replicas = tf.distribute.get_replica_context()
    is_replica = replicas is not None and replicas.num_replicas_in_sync > 1
    is_mirrored = isinstance(config.tf_rng.state, tf.distribute.DistributedValues)
    if is_replica and is_compiling() and not is_mirrored:
        raise ValueError(
            "XLA cannot share Sionna's generator between devices. Leave out graph_mode='xla' or "
            "jit_compile=True around a distributed link: it compiles itself on each device"
        )
    state = config.tf_rng.skip(3)
    if isinstance(state, tf.distribute.DistributedValues):
        state = state.values[0]
    if is_replica:
        state = state + tf.cast(replicas.replica_id_in_sync_group, tf.int64) * [0, 0, 1]
    return _key_at(*(tf.bitcast(part, tf.uint64) for part in tf.split(state, [2, 1])))


@contextmanager
def _drawing_with(generator: Any) -> Iterator[None]:
    before, config._tf_rng = config.tf_rng, generator
    try:
        yield
    finally:
        config._tf_rng = before


def drawing_with_key(key: Tensor) -> Any:
    """Return a context in which Sionna's blocks draw from `key`."""
    return _drawing_with(_TensorGenerator(key))


@contextmanager
def other_random_stream() -> Iterator[None]:
    """Within, operations run at once, and what they draw leaves Sionna's stream where it is."""
    with eagerly(), _drawing_with(tf.random.Generator.from_seed(0)):
        yield


def seed_generators(words: Any) -> None:
    """Start the backend's generators from three random 63-bit words."""
    config.tf_rng.state.assign(words)


@contextmanager
def keeping_generators() -> Iterator[None]:
    """On leaving, the backend's generators are where they were."""
    state = config.tf_rng.state.numpy()
    try:
        yield
    finally:
        config.tf_rng.state.assign(state)
