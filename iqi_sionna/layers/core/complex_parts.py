"""Complex numbers as two real tensors, which XLA vectorises better than a complex one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, constant, materialize, to_numpy
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum


class Complex(NamedTuple):
    """Each part is shaped as a real factor of a `Quaternion`: `[..., 1, 1, subcarrier or 1]`.

    `c * x` takes another `Complex`, a real tensor or a `Quaternion`. Write `c` first, as a tensor
    would take it for a tuple.
    """

    real: Tensor
    imag: Tensor

    @classmethod
    def filled(cls, values: Sequence[complex], like: Tensor) -> "Complex":
        """`values`, one for each antenna or one for all, in the shape of `like`."""
        column = np.reshape(values, (-1, 1, 1, 1))
        zeros = ops.zeros_like(like)
        return cls(*(zeros + constant(part, like.dtype) for part in (column.real, column.imag)))

    def __add__(self, other: "Complex") -> "Complex":  # type: ignore[override]
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, Quaternion):
            return other.times_complex(*self)
        if isinstance(other, Complex):
            (a, b), (c, d) = self, other
            return Complex(a * c - b * d, a * d + b * c)
        return Complex(self.real * other, self.imag * other)

    def __truediv__(self, divisor: Tensor) -> "Complex":
        return Complex(self.real / divisor, self.imag / divisor)

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def abs2(self) -> Tensor:
        """The squared modulus."""
        return self.real * self.real + self.imag * self.imag

    def materialize(self) -> "Complex":
        """The same value, computed once; see `backend.materialize`."""
        return Complex(materialize(self.real), materialize(self.imag))

    def band_sum(self) -> "Complex":
        """The sum over the subcarriers."""
        return Complex(*map(band_sum, self.materialize()))

    def numpy(self) -> NDArray[Any]:
        """Of a value for the whole band, as complex `[..., antenna]`."""
        return (to_numpy(self.real) + 1j * to_numpy(self.imag))[..., 0, 0, 0]


def entries(x: Quaternion) -> tuple[Complex, Complex]:
    """`a` and `b` of the quaternion `(a, b)`."""
    a_real, a_imag, b_real, b_imag = x.components()
    return Complex(a_real, a_imag), Complex(b_real, b_imag)
