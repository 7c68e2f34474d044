"""The algebra of Alamouti matrices.

The matrix `[[a, b], [-b*, a*]]` is a quaternion, so only the pair `(a, b)` is kept. It is held as
one real tensor `[..., 2, 2, subcarrier]`: entry, then real and imaginary part. A product is then
a single vectorised kernel. Real factors have the shape `[..., 1, 1, subcarrier]`.
"""

from typing import NamedTuple

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    constant_like,
    flip,
    make_complex,
    materialize,
    sum_last_axis,
)

ENTRY, PART, SUBCARRIER = -3, -2, -1


def _signed(parts: Tensor, a_real: int, a_imag: int, b_real: int, b_imag: int) -> Tensor:
    return parts * constant_like((((a_real,), (a_imag,)), ((b_real,), (b_imag,))), parts)


def _components(parts: Tensor) -> list[Tensor]:
    return [parts[..., i : i + 1, j : j + 1, :] for i in (0, 1) for j in (0, 1)]


class Quaternion(NamedTuple):
    """An Alamouti matrix on each active subcarrier.

    `p @ q` is the matrix product and `p * x` scales by a real `x`. Under XLA, call `materialize()`
    on a product that is used more than once or feeds another product.

    >>> q = Quaternion.from_pairs(constant(np.array([[3], [4j]]), "complex64"))
    >>> (q.H @ q).pairs().numpy().ravel().real.tolist()
    [25.0, 0.0]
    """

    parts: Tensor

    @classmethod
    def from_pairs(cls, pairs: Tensor) -> "Quaternion":
        """Make it from complex `[..., 2, subcarrier]`."""
        return cls(ops.stack([ops.real(pairs), ops.imag(pairs)], axis=PART))

    def pairs(self) -> Tensor:
        """Return it as complex `[..., 2, subcarrier]`."""
        return make_complex(self.parts[..., 0, :], self.parts[..., 1, :])

    def __add__(self, other: "Quaternion") -> "Quaternion":  # type: ignore[override]
        return Quaternion(self.parts + other.parts)

    def __sub__(self, other: "Quaternion") -> "Quaternion":
        return Quaternion(self.parts - other.parts)

    def __neg__(self) -> "Quaternion":
        return Quaternion(-self.parts)

    def __mul__(self, factor: Tensor) -> "Quaternion":
        return Quaternion(self.parts * factor)

    def __matmul__(self, other: "Quaternion") -> "Quaternion":
        """Return the product `(a, b)(c, d) = (ac - b d*, ad + b c*)`."""
        a_real, a_imag, b_real, b_imag = _components(self.parts)
        return Quaternion(
            other.times_complex(a_real, a_imag).parts
            + b_real * other.lower_row().parts
            + b_imag * _signed(flip(other.parts, ENTRY, PART), -1, -1, 1, 1)
        )

    def times_complex(self, real: Tensor, imag: Tensor) -> "Quaternion":
        """Return both entries times `real + j imag`."""
        return Quaternion(real * self.parts + imag * _signed(flip(self.parts, PART), -1, 1, -1, 1))

    def lower_row(self) -> "Quaternion":
        """Return `(-b*, a*)`, the second row of the matrix."""
        return Quaternion(_signed(flip(self.parts, ENTRY), -1, 1, 1, -1))

    def rows(self) -> "Quaternion":
        """Return both rows of the matrix along the antenna axis: what each TX antenna sends."""
        # Unlike a concatenation, this sum is vectorised.
        first = constant(np.reshape([1, 0], (2, 1, 1, 1)), self.parts.dtype)
        return self * first + self.lower_row() * (1 - first)

    @property
    def H(self) -> "Quaternion":
        """Return the conjugate transpose, `(a*, -b)`."""
        return Quaternion(_signed(self.parts, 1, -1, -1, -1))

    def conj(self) -> "Quaternion":
        """Return `(a*, b*)`."""
        return Quaternion(_signed(self.parts, 1, -1, 1, -1))

    def mirrored(self) -> "Quaternion":
        """Return the value on the mirror subcarrier."""
        return Quaternion(mirror(self.parts))

    def bar(self) -> "Quaternion":
        """Return the image: the conjugate of the value on the mirror subcarrier."""
        return self.mirrored().conj()

    def components(self) -> list[Tensor]:
        """Return `Re a, Im a, Re b, Im b`, each shaped as a real factor."""
        return _components(self.parts)

    def dot(self, other: "Quaternion") -> Tensor:
        """Return `Re(a c* + b d*)`."""
        first, second, third, fourth = (
            x * y for x, y in zip(self.components(), other.components(), strict=True)
        )
        return first + second + third + fourth

    def norm2(self) -> Tensor:
        """Return `|a|^2 + |b|^2`."""
        return self.dot(self)

    def inverse(self) -> "Quaternion":
        """Return the matrix inverse, and zero for zero."""
        return self.H * (1 / off_zero(self.norm2()))

    def zeros(self) -> "Quaternion":
        """Return zeros of the same shape."""
        return Quaternion(ops.zeros_like(self.parts))

    def identity(self) -> "Quaternion":
        """Return `(1, 0)` in the same shape."""
        return Quaternion(_signed(ops.ones_like(self.parts), 1, 0, 0, 0))

    def sum_antennas(self) -> "Quaternion":
        """Return the sum over the antenna axis, which is kept."""
        return Quaternion(sum_antennas(self.parts))

    def materialize(self) -> "Quaternion":
        """Return the same value, computed once; see `backend.materialize`."""
        return Quaternion(materialize(self.parts))


def compensate(gamma: Quaternion, block: Quaternion, image: Quaternion) -> Quaternion:
    """Return `Z + Gamma bar(Z)`, scaled so that white noise keeps its variance."""
    return (block + gamma @ image) * materialize(ops.rsqrt(1 + gamma.norm2()))


# It is far below any signal power, yet its inverse fits single precision.
TINY = 1e-30


def off_zero(x: Tensor) -> Tensor:
    """Make a divisor that is not negative safe to divide by and to differentiate.

    The gradient divides by the square, so it is dropped where that would overflow.
    """
    return ops.where(x > 1e-18, x, ops.stop_gradient(x)) + TINY


def mirror(x: Tensor) -> Tensor:
    """Return `x` on the mirror subcarriers. As the active ones are symmetric, this reverses it."""
    return flip(x, SUBCARRIER)


def band_sum(x: Tensor) -> Tensor:
    """Return the sum over the subcarrier axis, which is kept."""
    return sum_last_axis(x)


def sum_antennas(x: Tensor) -> Tensor:
    """Sum `[..., antenna, :, :, subcarrier]` over its antenna axis, which is kept."""
    first, *others = (x[..., i : i + 1, :, :, :] for i in range(x.shape[-4]))
    return sum(others, first)
