"""The phase that all subcarriers of an OFDM symbol share, and the ICI that comes with it."""

from typing import NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, constant, materialize
from iqi_sionna.layers.core.alamouti import (
    ENTRY,
    TINY,
    Quaternion,
    band_sum,
    off_zero,
    sum_antennas,
)
from iqi_sionna.spec.grid import Grid

# Of the mean squares that set the gains. Higher gives a steadier gain; lower follows a change.
MEMORY = 0.99
# A measurement counts as real beyond this many times its error. Higher leaves a steady oscillator
# alone in faster fading; lower follows phase noise at lower SNR.
SIGNIFICANCE = 4.0
# The band is halved into stripes of this many subcarriers. Wider counts more of the channel's own
# motion as error; narrower gives halves of more equal power.
STRIPE = 6


class Scatter(NamedTuple):
    """Mean squares of a measurement and of its error."""

    measured: Tensor
    error: Tensor

    def plus(self, measured: Tensor, error: Tensor) -> "Scatter":
        """With the squares of a block's symbols."""
        new = zip(self, (measured, error), strict=True)
        return Scatter(*(materialize(MEMORY * old + ops.sum(x, ENTRY, True)) for old, x in new))

    @property
    def share(self) -> Tensor:
        """The error's, of what is measured."""
        return ops.minimum((self.error + TINY) / off_zero(self.measured), 1)

    @property
    def gain(self) -> Tensor:
        """Wiener's, and 0 where the measurement is not significant."""
        return materialize((1 - self.share) * ops.relu(1 - (SIGNIFICANCE * self.share) ** 2))


def derotated(block: Quaternion, phase: Tensor) -> Quaternion:
    """With each of the two symbols rotated back by its `phase`."""
    real, imag = materialize(ops.cos(phase)), materialize(-ops.sin(phase))
    return block.times_complex(real, imag).materialize()


def correlation(block: Quaternion, other: Quaternion) -> tuple[Tensor, Tensor]:
    """The real and imaginary part of `block conj(other)`, for each of the two symbols."""
    a, b = block.parts[..., :1, :], block.parts[..., 1:, :]
    c, d = other.parts[..., :1, :], other.parts[..., 1:, :]
    return materialize(a * c + b * d), materialize(b * c - a * d)


def half_difference(grid: Grid, x: Tensor) -> Tensor:
    """One half of the band's sum less the other: as large as the error of the whole sum."""
    signs = 1.0 - 2 * (grid.offsets // min(STRIPE, grid.half) % 2)
    return band_sum(x * constant(signs, x.dtype))


class Leak(NamedTuple):
    """What the phase's course within a symbol leaks between neighbours: most of the ICI.

    It is `xi z(n - 1) - conj(xi) z(n + 1)`, with one `xi` for each symbol.
    """

    real: Tensor
    imag: Tensor
    # The square of their error.
    error: Tensor

    @classmethod
    def measured(cls, grid: Grid, expected: Quaternion, innovation: Quaternion) -> "Leak":
        """From the blocks that the decisions explain, and what they leave."""
        below, above = (correlation(innovation, x) for x in _neighbours(grid, expected))
        parts = (
            materialize(sum_antennas(below[0] - above[0])),
            materialize(sum_antennas(below[1] + above[1])),
        )
        scale = materialize(1 / off_zero(sum_antennas(band_sum(materialize(expected.norm2())))))
        real, imag = (materialize(band_sum(part) * scale) for part in parts)
        return cls(real, imag, sum((half_difference(grid, part) * scale) ** 2 for part in parts))

    @property
    def squares(self) -> tuple[Tensor, Tensor]:
        """For a `Scatter`."""
        return self.real**2 + self.imag**2, self.error

    def of(self, grid: Grid, block: Quaternion, gain: Tensor) -> Quaternion:
        """That share of the leak in these blocks."""
        real, imag = materialize(self.real * gain), materialize(self.imag * gain)
        lower, upper = _neighbours(grid, block)
        return (lower.times_complex(real, imag) - upper.times_complex(real, -imag)).materialize()


def _neighbours(grid: Grid, x: Quaternion) -> tuple[Quaternion, Quaternion]:
    """`x(n - 1)` and `x(n + 1)`, which are zero on DC and the guards."""
    none = [(0, 0)] * (len(x.parts.shape) - 1)
    has_lower, has_upper = (constant(1.0 * (grid.offsets != n), x.parts.dtype) for n in (1, -1))
    lower = ops.pad(x.parts[..., :-1], [*none, (1, 0)]) * has_lower
    upper = ops.pad(x.parts[..., 1:], [*none, (0, 1)]) * has_upper
    return Quaternion(lower).materialize(), Quaternion(upper).materialize()
