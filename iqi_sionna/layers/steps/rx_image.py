"""Blind removal of the receiver's own image, from the improperness of what it receives.

Numbers in brackets are equations of the manual's "How the receivers work".
"""

from typing import NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero
from iqi_sionna.layers.core.complex_parts import Complex

# The most that `|c| / p` counts for. It is an IRR of 2.8 dB, and keeps a degenerate input finite.
_MAX_CORRELATION = 0.95


class Sums(NamedTuple):
    """`c`, a sum of `z(n) z(-n)`, and `p`, the same sum of `|z(n)|^2`."""

    c: Complex
    p: Tensor

    @classmethod
    def of(cls, joined: Tensor) -> "Sums":
        """The inverse of `joined`."""
        return cls(Complex(joined[..., :1], joined[..., 1:2]), joined[..., 2:])

    def joined(self) -> Tensor:
        """As one tensor `[..., 3]`, which is how states and the functions below hold them."""
        return ops.concatenate([*self.c, self.p], axis=-1)


def empty_sums(block: Quaternion) -> Tensor:
    """The joined `Sums` before any block: `[batch, antenna, 1, 1, 3]`."""
    return ops.repeat(ops.zeros_like(block.parts[..., :1, :1, :1]), 3, axis=-1)


def products(blocks: Quaternion, images: Quaternion) -> tuple[Tensor, Tensor]:
    """The real and imaginary part of `z(n) z(-n)`, summed over a block's two symbols."""
    a_real, a_imag, b_real, b_imag = blocks.components()
    c_real, c_imag, d_real, d_imag = images.components()
    return blocks.dot(images), a_imag * c_real - a_real * c_imag + b_imag * d_real - b_real * d_imag


def block_sums(blocks: Quaternion) -> Tensor:
    """What each block adds to the sums."""
    terms = *products(blocks, blocks.bar()), blocks.norm2()
    return ops.concatenate([band_sum(materialize(x)) for x in terms], axis=-1)


def cumulative(x: Tensor) -> Tensor:
    """Return the sum up to and including each block."""
    return x if x.shape[0] == 1 else ops.cumsum(x, axis=0)


def running_sums(blocks: Quaternion, index: Tensor, sums: Tensor) -> Tensor:
    """The sums up to and including each block.

    The reference block is left out: it is the same on every subcarrier, and so is improper itself.
    """
    return sums + cumulative(block_sums(blocks) * ops.cast(index > 0, sums.dtype))


def gamma_r(sums: Tensor) -> Complex:
    """(2): `-c / (p + sqrt(p^2 - |c|^2))`, from joined `Sums`."""
    c, p = Sums.of(sums)
    ratio, limit = c / off_zero(p), _MAX_CORRELATION**2
    size2 = ratio.abs2()
    shrink = ops.rsqrt(ops.maximum(size2 / limit, 1.0))
    return ratio * (-shrink / (1 + ops.sqrt(1 - ops.minimum(size2, limit))))


def remove_image(z: Quaternion, gamma_r: Complex) -> Quaternion:
    """(3): `(Z + gamma_r bar(Z)) / (1 - |gamma_r|^2)`, or `alpha_r` times the mixer's input."""
    gain = 1 / (1 - gamma_r.real * gamma_r.real - gamma_r.imag * gamma_r.imag)
    return (z * materialize(gain) + (gamma_r * gain).materialize() * z.bar()).materialize()
