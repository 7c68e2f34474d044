"""Bits and noise from Sionna's random stream, in a form that XLA vectorises.

Sionna's `BinarySource` and `AWGN` would cost more than all the rest of a link. These take a key
from the same generator, so `sionna.phy.config.seed` still decides everything, and expand it with
XLA's Threefry. They must run under XLA.
"""

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from sionna.phy import config

from iqi_sionna.backend.tensors import Tensor, materialize


def _random_words(count: Tensor) -> Tensor:
    key = config.tf_rng.uniform_full_int([2], tf.int32)
    words = tf.random.stateless_uniform([count], key, None, None, tf.uint64, alg="threefry")
    return materialize(words)


def random_bits(batch_size: Tensor, count: int) -> Tensor:
    """Fair bits `[batch_size, count]`, as `int8`."""
    per_frame = math.ceil(count / 64)
    words = tf.reshape(tf.bitcast(_random_words(batch_size * per_frame), tf.int32), [-1, 1])
    bits = tf.bitwise.right_shift(materialize(words), tf.range(32)) & 1
    return materialize(tf.reshape(tf.cast(bits, tf.int8), [batch_size, 64 * per_frame])[:, :count])


def unit_noise(shape: Sequence[Tensor], dtype: str) -> Tensor:
    """Complex Gaussian noise of unit variance. Axis -2 of `shape` is real and imaginary part."""
    if dtype != "float32":
        return config.tf_rng.normal(shape, stddev=0.5**0.5, dtype=dtype)
    one_part = [*shape[:-2], 1, shape[-1]]
    words = _random_words(math.prod(one_part))
    high, low = tf.cast(tf.bitwise.right_shift(words, 32), tf.int32), tf.cast(words, tf.int32)
    # Box-Muller. 31 bits of radius reach a power of 22 times the variance; the 32nd is a sign.
    uniform = (tf.cast(high & 0x7FFFFFFF, tf.float32) + 0.5) * 2.0**-31
    radius = tf.sqrt(tf.maximum(-tf.math.log(uniform), 0))
    radius = tf.reshape(materialize(tf.where(high < 0, -radius, radius)), one_part)
    angle = tf.reshape(materialize(tf.cast(low, tf.float32) * (np.pi * 2.0**-32)), one_part)
    # XLA's sine is not vectorised. Within a quarter turn of zero its series, and the cosine's,
    # are as exact.
    is_sine = np.array([[0], [1]], np.float32)
    terms = [[[(-1) ** k / math.factorial(2 * k + odd)] for odd in (0, 1)] for k in range(7)]
    series = tf.math.polyval([tf.constant(term) for term in terms[::-1]], angle * angle)
    return materialize(radius * series * (angle * is_sine + (1 - is_sine)))
