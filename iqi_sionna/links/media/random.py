"""Bits and noise from Sionna's random stream, in a form that compilers vectorise.

Sionna's `BinarySource` and `AWGN` would cost more than all the rest of a link. These take a key
from the same generator, so `sionna.phy.config.seed` still decides everything. Each number follows
from that key and its own position, so it is the same in whatever order a device computes them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from keras import ops

from iqi_sionna.backend.stream import random_words
from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    each_block,
    materialize,
    materialize_pair,
    normal,
    rotated,
    take_rows,
)

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = 0x1BD11BDA


def threefry(key: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return two random words for the counter `(x, y)`, all `int32`.

    This is Threefry-2x32 with 20 rounds, from Salmon et al., "Parallel random numbers: as easy as
    1, 2, 3" (2011). XLA's own counts in 64 bits, which halves the numbers in a vector.
    """
    keys, groups = ops.concatenate([key, key[:1] ^ key[1:] ^ _KEY_PARITY]), np.arange(6)
    # What is added to both words at first, and after each group of four rounds.
    added = take_rows(keys, constant((groups[:, None] + [0, 1]) % 3, "int32"))
    added = materialize(added + constant(np.outer(groups, [0, 1]), "int32"))
    added = ops.unstack(ops.reshape(added, [-1]))
    x, y = x + added[0], y + added[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ rotated(y, bits)
        x, y = x + added[2 * group], y + added[2 * group + 1]
    return x, y


def _positions(shape: Sequence[Tensor]) -> Tensor:
    return ops.reshape(ops.arange(math.prod(shape), dtype="int32"), shape)


def random_bits(batch_size: Tensor, count: int) -> Tensor:
    """Return fair bits `[batch_size, count]`, as `int8`."""
    per_frame = math.ceil(count / 32)
    words, _ = threefry(random_words(), _positions([batch_size, 1, 1]), _positions([per_frame, 1]))
    words = materialize(words, frames=0)
    bits = ops.cast(ops.right_shift(words, _positions([32])) & 1, "int8")
    return materialize(ops.reshape(bits, [batch_size, 32 * per_frame])[:, :count], frames=0)


def unit_noise(shape: Sequence[Tensor], dtype: str) -> Tensor:
    """Return complex Gaussian noise of unit variance. Axis -2 is the real and imaginary part."""
    if dtype != "float32":
        return normal(shape, dtype, 0.5**0.5)
    key = random_words()

    def of_rows(rows: Tensor) -> Tensor:
        words = threefry(key, rows, _positions([*shape[1:-2], 1, shape[-1]]))
        first, second = materialize_pair(*(ops.cast(x, dtype) for x in words))
        return _box_muller(first * 2.0**-31, second * 2.0**-31)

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
        return ops.transpose(
            ops.reshape(noise, [*leading, self.subcarriers, -1]), (0, 5, 1, 2, 3, 4)
        )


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
    radius = ops.sqrt(ops.maximum(-ops.log(ops.abs(first) + 2.0**-32), 0))
    radius = materialize(ops.where(first < 0, -radius, radius))
    angle = materialize(second * (np.pi / 2))
    # XLA's sine is not vectorised. Within a quarter turn of zero its series, and the cosine's,
    # are as exact.
    is_sine, square = constant([[0], [1]], "float32"), angle * angle
    terms = [[[(-1) ** k / math.factorial(2 * k + odd)] for odd in (0, 1)] for k in range(7)]
    series, *lower = (constant(term, "float32") for term in reversed(terms))
    for term in lower:
        series = series * square + term
    return materialize(radius * series * (angle * is_sine + (1 - is_sine)))
