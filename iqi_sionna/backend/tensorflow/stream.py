"""A stretch of Sionna's random stream, as a plain tensor.

Sionna's generator is a variable on one device, and XLA refuses it on any other. So a link reserves
the numbers that it needs outside XLA and draws them inside, as the generator itself would have.
That takes private names of both, which `tests/backend/test_private_names.py` guards.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import tensorflow as tf
from sionna.phy import config

from iqi_sionna.backend.tensors import Tensor, is_compiling

# TensorFlow's generators move their counter by this much for each number.
COUNTER_STEP = 256


def reserve(count: Tensor) -> Tensor:
    """The state from which to draw the next `count` numbers. Each replica has a key of its own."""
    replicas = tf.distribute.get_replica_context()
    is_replica = replicas is not None and replicas.num_replicas_in_sync > 1
    is_mirrored = isinstance(config.tf_rng.state, tf.distribute.DistributedValues)
    if is_replica and is_compiling() and not is_mirrored:
        raise ValueError(
            "XLA cannot share Sionna's generator between devices. Leave out graph_mode='xla' or "
            "jit_compile=True around a distributed link: it compiles itself on each device"
        )
    state = config.tf_rng.skip(count)
    if isinstance(state, tf.distribute.DistributedValues):
        state = state.values[0]
    if not is_replica:
        return state
    return state + tf.cast(replicas.replica_id_in_sync_group, tf.int64) * [0, 0, 1]


def skipped(state: Tensor, count: Tensor) -> Tensor:
    """`state` after `count` numbers."""
    return state + tf.cast(count, tf.int64) * [COUNTER_STEP, 0, 0]


class _TensorGenerator(tf.random.Generator):
    def __init__(self, state: Tensor) -> None:
        self._state_var, self._alg = state, config.tf_rng.algorithm
        self._distribution_strategy = None

    def skip(self, delta: Tensor) -> Tensor:
        before, self._state_var = self._state_var, skipped(self._state_var, delta)
        return before


def branched(state: Tensor, number: int) -> Tensor:
    """The state of a stream that is independent of `state`'s, and of its other branches."""
    return _TensorGenerator(state + tf.constant([0, 1 + number, 0], tf.int64)).uniform_full_int(
        [3], tf.int64
    )


@contextmanager
def drawing_from(state: Tensor | None) -> Iterator[None]:
    """Within, Sionna's blocks draw from `state`, if there is one."""
    generator = config.tf_rng
    config._tf_rng = generator if state is None else _TensorGenerator(state)
    try:
        yield
    finally:
        config._tf_rng = generator
