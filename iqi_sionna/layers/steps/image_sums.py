"""The RX image's estimate for `wl` and `pair`, which a TX image does not bias where it matters.

A TX image is improper too: it adds `2 gamma_t H(n) H(-n)` to a pair's `z(n) z(-n)`. Over the band
of a static channel that sums to a term in the first tap's square, and an estimate from plain sums
can leave an image at -17 dB. Beside a strong mirror that drowns a faded subcarrier, which locks
onto the mirror's data. But the term vanishes on a pair with a faded subcarrier. So each pair counts
by how unequal its subcarriers have lately been, a measure that the RX mixer does not change.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

import math
from typing import NamedTuple

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, materialize, scan
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero
from iqi_sionna.layers.steps import rx_image

# Single precision cannot tell a pair's smaller eigenvalue below this share of the larger.
_RESOLUTION = 1e-6
# A stream's first blocks may look like a fade by chance, so each lets the resolution improve by
# this factor only. Higher finds a true fade later; lower lets chance bias the sums for good.
_FIRST_BLOCKS = 0.3
# Keeps the weighted sums within single precision.
LEAST_WEIGHT = 1e-3
# Blocks whose fading sums one matrix product takes, where a whole frame comes at once.
_AT_ONCE = 32


class PairSums(NamedTuple):
    """The parts of `c_n` in (4), and `p_n` on either side of DC."""

    real: Tensor
    imag: Tensor
    upper: Tensor
    lower: Tensor

    def over_band(self, age: Tensor) -> Tensor:
        """What (4) adds to `c` and `p`, with the weights `w_n = ((P + P')^2 / (4 P P'))^2`.

        `P` and `P'` are the pair's powers before the mixer. Without the outer square, the band's
        bias would still win against one fade of 25 dB.
        """
        scale = 1 / off_zero(self.upper + self.lower)
        real, imag, upper, lower = (x * scale for x in self)
        floor = materialize(_RESOLUTION + ops.exp(math.log(_FIRST_BLOCKS) * age))
        determinant = ops.relu(upper * lower - real * real - imag * imag) + floor
        contrast = materialize(1 + ops.square(upper - lower) / (4 * determinant))
        weight = materialize(LEAST_WEIGHT * contrast * contrast)
        terms = 2 * self.real, 2 * self.imag, self.upper + self.lower
        return ops.concatenate([band_sum(materialize(weight * x)) for x in terms], axis=-1)


class ImageSums(NamedTuple):
    pairs: PairSums
    # The blocks in them that were not silent.
    age: Tensor
    # Of `PairSums.over_band` at every block so far.
    band: Tensor

    @classmethod
    def of(cls, band: Tensor, pairs: int) -> "ImageSums":
        """With nothing known of the pairs."""
        zero = ops.zeros_like(band[..., :1])
        return cls(PairSums(*[ops.repeat(zero, pairs, axis=-1)] * 4), zero, band)

    @classmethod
    def fresh(cls, block: Quaternion) -> "ImageSums":
        """The sums before any block."""
        return cls.of(rx_image.empty_sums(block), block.parts.shape[-1] // 2)


def remove_rx_image(
    blocks: Quaternion, index: Tensor, sums: ImageSums, memory: float
) -> tuple[Quaternion, ImageSums]:
    """The blocks without the RX image as estimated so far, and the sums after them."""
    half = blocks.parts.shape[-1] // 2
    upper = Quaternion(blocks.parts[..., half:])
    lower = Quaternion(blocks.parts[..., :half]).mirrored()
    terms = *rx_image.products(upper, lower.conj()), upper.norm2(), lower.norm2()
    # The reference block is the same on every subcarrier, and so is improper itself.
    has_data = ops.cast(index > 0, blocks.parts.dtype)
    added = PairSums(*(materialize(x * has_data) for x in terms))
    pairs = _fading_totals(added, sums.pairs, memory)
    is_heard = ops.cast(band_sum(added.upper) > 0, has_data.dtype)
    age = sums.age + rx_image.cumulative(is_heard)
    band = materialize(sums.band + rx_image.cumulative(pairs.over_band(age)))
    after = ImageSums(PairSums(*(x[-1] for x in pairs)), age[-1], band[-1])
    return rx_image.remove_image(blocks, rx_image.gamma_r(band)), after  # (2), (3)


def _fading_totals(added: PairSums, before: PairSums, memory: float) -> PairSums:
    """Return `total = memory * total + term` at each block."""
    if added.real.shape[0] == 1:
        return PairSums(*(materialize(memory * x + y) for x, y in zip(before, added, strict=True)))
    terms, start = materialize(ops.concatenate(added, axis=1)), ops.concatenate(before, axis=0)
    count, size = terms.shape[0], min(terms.shape[0], _AT_ONCE)
    flat = ops.pad(ops.reshape(terms, (count, -1)), [(0, -count % size), (0, 0)])
    ages = np.arange(size)[:, None] - np.arange(size)
    fading = constant(np.tril(memory ** np.abs(ages)), terms.dtype)
    pieces = ops.reshape(flat, (-(-count // size), size, -1))
    # Given one matrix for all pieces, XLA would transpose them there and back.
    within = materialize(materialize(ops.tile(fading, (pieces.shape[0], 1, 1))) @ pieces)
    _, earlier = scan(
        lambda total, last: (memory**size * total + last, total), ops.ravel(start), within[:, -1]
    )
    totals = within + earlier[:, None] * (memory * fading[:, :1])
    totals = ops.reshape(totals, (flat.shape[0], -1))[:count]
    totals = materialize(ops.reshape(totals, (count, -1, *terms.shape[2:])))
    return PairSums(*ops.split(totals, len(added), axis=1))
