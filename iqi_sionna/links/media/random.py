"""Bits and noise from Sionna's random stream, in a form that XLA vectorises.

Sionna's `BinarySource` and `AWGN` would cost more than all the rest of a link. These take a key
from the same generator, so `sionna.phy.config.seed` still decides everything. Each number follows
from that key and its own position, so it is the same in whatever order a device computes them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from sionna.phy import config

from iqi_sionna.backend.tensors import Tensor, each_block, materialize

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA


def threefry(key: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return two random words for the counter `(x, y)`, all `uint32`.

    This is Threefry-2x32 with 20 rounds, from Salmon et al., "Parallel random numbers: as easy as
    1, 2, 3" (2011). XLA's own counts in 64 bits, which halves the numbers in a vector.
    """
    keys, groups = tf.concat([key, key[:1] ^ key[1:] ^ _KEY_PARITY], 0), np.arange(6)
    # What is added to both words at first, and after each group of four rounds.
    added = tf.gather(keys, (groups[:, None] + [0, 1]) % 3) + np.outer(groups, [0, 1])
    added = tf.unstack(tf.reshape(materialize(added), [-1]))
    x, y = x + added[0], y + added[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (tf.bitwise.left_shift(y, bits) | tf.bitwise.right_shift(y, 32 - bits))
        x, y = x + added[2 * group], y + added[2 * group + 1]
    return x, y


def _new_key() -> Tensor:
    return config.tf_rng.uniform_full_int([2], tf.uint32)


def _positions(shape: Sequence[Tensor]) -> Tensor:
    return tf.cast(tf.reshape(tf.range(math.prod(shape)), shape), tf.uint32)


def random_bits(batch_size: Tensor, count: int) -> Tensor:
    """Return fair bits `[batch_size, count]`, as `int8`."""
    per_frame = math.ceil(count / 32)
    words, _ = threefry(_new_key(), _positions([batch_size, 1, 1]), _positions([per_frame, 1]))
    words = materialize(tf.bitcast(words, tf.int32), frames=0)
    bits = tf.cast(tf.bitwise.right_shift(words, tf.range(32)) & 1, tf.int8)
    return materialize(tf.reshape(bits, [batch_size, 32 * per_frame])[:, :count], frames=0)


def unit_noise(shape: Sequence[Tensor], dtype: str) -> Tensor:
    """Return complex Gaussian noise of unit variance. Axis -2 is the real and imaginary part."""
    if dtype != "float32":
        return config.tf_rng.normal(shape, stddev=0.5**0.5, dtype=dtype)
    key = _new_key()

    def of_rows(rows: Tensor) -> Tensor:
        words = threefry(key, rows, _positions([*shape[1:-2], 1, shape[-1]]))
        # A kernel has one output, so two words leave it as one complex number.
        both = materialize(tf.complex(*(tf.cast(tf.bitcast(x, tf.int32), dtype) for x in words)))
        return _box_muller(tf.math.real(both) * 2.0**-31, tf.math.imag(both) * 2.0**-31)

    return each_block(of_rows, _positions([shape[0], *[1] * (len(shape) - 1)]))


@dataclass(frozen=True)
class BlockNoise:
    """`unit_noise` for received blocks."""

    blocks: int
    antennas: int
    subcarriers: int

    def __call__(self, batch_size: Tensor, dtype: str) -> Tensor:
        # It is drawn with the frames last, which is how tuned code stores it.
        leading = [self.blocks, self.antennas, 2, 2]
        noise = unit_noise([*leading, self.subcarriers * batch_size], dtype)
        return tf.transpose(tf.reshape(noise, [*leading, self.subcarriers, -1]), (0, 5, 1, 2, 3, 4))


@dataclass(frozen=True)
class SampleNoise:
    """`unit_noise` for received samples, `[batch, antenna, part, sample]`."""

    antennas: int
    length: int

    def __call__(self, batch_size: Tensor, dtype: str) -> Tensor:
        return unit_noise([batch_size, self.antennas, 2, self.length], dtype)


def _box_muller(first: Tensor, second: Tensor) -> Tensor:
    """Return both parts of the noise, from two numbers that are uniform between -1 and 1."""
    # The first has 31 bits near zero, which reach a power of 22 times the variance, and a sign.
    radius = tf.sqrt(tf.maximum(-tf.math.log(tf.abs(first) + 2.0**-32), 0))
    radius = materialize(tf.where(first < 0, -radius, radius))
    angle = materialize(second * (np.pi / 2))
    # XLA's sine is not vectorised. Within a quarter turn of zero its series, and the cosine's,
    # are as exact.
    is_sine = np.array([[0], [1]], np.float32)
    terms = [[[(-1) ** k / math.factorial(2 * k + odd)] for odd in (0, 1)] for k in range(7)]
    series = tf.math.polyval([tf.constant(term) for term in terms[::-1]], angle * angle)
    return materialize(radius * series * (angle * is_sine + (1 - is_sine)))
