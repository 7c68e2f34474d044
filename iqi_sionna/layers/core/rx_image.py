"""Blind removal of the receiver's own image, from the improperness of what it receives.

With `c = sum z(n) z(-n)` and `p = sum |z|^2`, `gamma_r = -c / (p + sqrt(p^2 - |c|^2))`.
"""

from keras import ops

from iqi_sionna._support.backend import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum, off_zero

# Bounds the estimate at an IRR of 2.8 dB, so that a degenerate input stays finite.
_MAX_CORRELATION = 0.95


def empty_sums(block: Quaternion) -> Tensor:
    """`Re c, Im c, p` before any block: `[batch, antenna, 1, 1, 3]`."""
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


def running_sums(blocks: Quaternion, index: Tensor, sums: Tensor) -> Tensor:
    """The sums up to and including each block.

    The reference block is left out: it is the same on every subcarrier, and so is improper itself.
    """
    return sums + ops.cumsum(block_sums(blocks) * ops.cast(index > 0, sums.dtype), axis=0)


def gamma_r(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary part of the estimate, as real factors."""
    power = off_zero(sums[..., 2:])
    real, imag = sums[..., :1] / power, sums[..., 1:2] / power
    limit = _MAX_CORRELATION**2
    size2 = real * real + imag * imag
    shrink = ops.rsqrt(ops.maximum(size2 / limit, 1.0))
    scale = -shrink / (1 + ops.sqrt(1 - ops.minimum(size2, limit)))
    return real * scale, imag * scale


def remove_image(blocks: Quaternion, real: Tensor, imag: Tensor) -> Quaternion:
    """`(Z + gamma_r bar(Z)) / (1 - |gamma_r|^2)`: `alpha` times the signal before the mixer."""
    gain = 1 / (1 - real * real - imag * imag)
    image = blocks.bar().times_complex(materialize(real * gain), materialize(imag * gain))
    return (blocks * materialize(gain) + image).materialize()
