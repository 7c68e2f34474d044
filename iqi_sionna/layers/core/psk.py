"""Gray-labelled PSK: its decisions and bit metrics.

The labels fold the plane: the first bit is the sign of the real part, the second that of the
imaginary part, and each later bit halves the angle again. BPSK and QPSK are thus Sionna's 2-PAM
and 4-QAM, and a decision takes a few comparisons and no trigonometry.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from sionna.phy.mapping import Constellation, qam

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import Tensor, constant, eagerly, flip, to_numpy
from iqi_sionna.layers.core.alamouti import PART, Quaternion
from iqi_sionna.spec.constellation import MAX_BITS, MODULATIONS, NO_QAM, PSK, psk_points


def psk_constellation(num_bits_per_symbol: int, precision: str | None = None) -> Constellation:
    """Gray-labelled BPSK to 16PSK, for Sionna's `Mapper(constellation=...)`.

    Args:
        num_bits_per_symbol: 1 to 4.
        precision: `single`, `double`, or `None` for Sionna's setting.

    >>> list(psk_constellation(3).points.shape)
    [8]
    """
    points = psk_points(num_bits_per_symbol)
    return Constellation("custom", num_bits_per_symbol, points=points, precision=precision)


def read_constellation(num_bits: Any, constellation: Any) -> tuple[Any, NDArray[Any] | None]:
    """The bits in a symbol, and the points if a name or a `Constellation` gives them."""
    if isinstance(num_bits, Constellation | str):
        num_bits, constellation = None, num_bits
    if constellation is None:
        return 2 if num_bits is None else num_bits, None
    if isinstance(constellation, str):
        name = known_name("constellation", constellation, MODULATIONS)
        bits = MODULATIONS[name]
        points = psk_points(bits) if name in PSK else qam(bits, precision="double")
    else:
        bits, points = constellation.num_bits_per_symbol, to_numpy(constellation())
    if num_bits not in (None, bits):
        raise ValueError(f"num_bits_per_symbol is {num_bits}, but the constellation has {bits}")
    return bits, points


class GivenConstellation:
    """Sionna's `Constellation` among these arguments, whose points can be set or trained later."""

    def __init__(self, *arguments: Any) -> None:
        with eagerly():
            self._given = [
                (x, to_numpy(x()).copy()) for x in arguments if isinstance(x, Constellation)
            ]

    def warn_if_changed(self, owner: object) -> None:
        for constellation, points in self._given:
            with eagerly():
                is_same = same(to_numpy(constellation()), points)
            if not is_same:
                warn(
                    f"the constellation's points were changed after this {type(owner).__name__} "
                    "was made, and it keeps the old ones: it takes only Gray PSK and QAM"
                )


class Psk:
    """Decisions on both entries of a block. A `Detector` or a `Compensator` has one as `psk`.

    Each method takes a `metric`, such as `Z_(k-1)^H Z_k`: a quaternion whose two entries point
    towards the block's two symbols. Its size does not change a decision, so the channel's `gain`,
    which QAM needs in the same methods, is not used.

    Args:
        num_bits_per_symbol: 1 to 4, or `None` with a `constellation`.
        constellation: one from `psk_constellation`, or a name such as `8psk`.

    >>> metric = Quaternion.from_pairs(constant([[3 + 1j], [-1 + 2j]], "complex64"))
    >>> qpsk = Psk(2)
    >>> qpsk.decide(metric).pairs().numpy().ravel().tolist()
    [(0.5+0.5j), (-0.5+0.5j)]
    >>> qpsk.llrs(qpsk.scores(metric)).numpy().round(3).tolist()  # entry, subcarrier, bit
    [[[-3.0, -1.0]], [[1.0, -2.0]]]
    """

    def __init__(self, num_bits_per_symbol: int | None, constellation: Any = None) -> None:
        num_bits, points = read_constellation(num_bits_per_symbol, constellation)
        if points is not None and (num_bits > MAX_BITS or not same(points, psk_points(num_bits))):
            raise ValueError(
                f"the constellation must be Gray PSK from psk_constellation(): {NO_QAM}"
            )
        self.points = psk_points(num_bits)
        self.num_bits = int(num_bits)
        # What makes a layer with this constellation.
        self.arguments: dict[str, Any] = {"num_bits_per_symbol": self.num_bits}

    def constellation(self, precision: str) -> Constellation:
        return psk_constellation(self.num_bits, precision)

    def symbols(self, bits: Tensor) -> Quaternion:
        """Return the unit-norm block that carries `bits`, which are shaped as `hard_bits` gives."""
        table = np.stack([self.points.real, self.points.imag], axis=1)[..., None] / 2**0.5
        return Quaternion(labelled(table, [x[..., None, :] for x in ops.unstack(bits, axis=-1)]))

    def decide(self, metric: Quaternion, gain: Tensor = None) -> Quaternion:
        """The unit-norm block of symbols `U` that maximises `metric.dot(U)`."""
        parts = metric.parts
        sign = 1 - 2 * ops.cast(parts < 0, parts.dtype)
        if self.num_bits == 1:
            return Quaternion(sign * constant([[0.5**0.5], [0.0]], parts.dtype))
        # Within a quadrant, a part's size steps up at each boundary that its own axis passes.
        size = len(self.points)
        levels = [math.sin(math.pi * (2 * k + 1) / size) / 2**0.5 for k in range(size // 4)]
        along, across = ops.abs(parts), flip(ops.abs(parts), PART)
        level: Tensor = levels[0]
        for k in range(1, size // 4):
            passed = ops.cast(along > across * math.tan(2 * math.pi * k / size), parts.dtype)
            level = level + passed * (levels[k] - levels[k - 1])
        return Quaternion(sign * level)

    def hard_bits(self, metric: Quaternion, gain: Tensor = None) -> Tensor:
        """The label of each decision, `[..., 2, subcarrier, bit]`."""
        real, imag = metric.parts[..., 0, :], metric.parts[..., 1, :]
        x, y = ops.abs(real), ops.abs(imag)
        near_diagonal = ops.minimum(x, y) > ops.maximum(x, y) * math.tan(math.pi / 8)
        bits = [real < 0, imag < 0, y > x, near_diagonal][: self.num_bits]
        return ops.stack([ops.cast(bit, real.dtype) for bit in bits], axis=-1)

    def scores(self, metric: Quaternion, gain: Tensor = None) -> list[Tensor]:
        """For each point in the order of the labels, what it adds to `metric.dot(U)`.

        Each is `[..., 2, 1, subcarrier]`, with a value for both entries of the block.
        """
        real, imag = metric.parts[..., :1, :], metric.parts[..., 1:, :]
        return [real * float(p.real) + imag * float(p.imag) for p in self.points / 2**0.5]

    def block_total(self, scores: Tensor) -> Tensor:
        """The sum over a block of what is shaped like `scores`."""
        return scores[..., :1, :, :] + scores[..., 1:, :, :]

    def llrs(self, log_likelihoods: list[Tensor]) -> Tensor:
        """`log P(1) / P(0)`, `[..., 2, subcarrier, bit]`, from each point's log-likelihood.

        Those are a list like that of `scores`, and may all be off by the same constant.
        """
        return ops.stack([ratio[..., 0, :] for ratio in bit_ratios(log_likelihoods)], axis=-1)


def labelled(table: NDArray[Any], bits: list[Tensor]) -> Tensor:
    """Return the row of `table` that these bits number. A lookup would not be vectorised."""
    first, *others = bits
    halves = np.split(table, 2)
    zero, one = (labelled(x, others) if others else constant(x[0], first.dtype) for x in halves)
    return ops.where(first > 0, one, zero)


def bit_ratios(log_likelihoods: list[Tensor]) -> list[Tensor]:
    """The LLR of each bit, from the likelihoods in the order of their labels."""

    def log_sum(shift: int, value: int) -> Tensor:
        terms = [x for label, x in enumerate(log_likelihoods) if (label >> shift) & 1 == value]
        if len(terms) == 1:
            return terms[0]
        top = ops.stop_gradient(reduce(ops.maximum, terms))
        return top + ops.log(sum(ops.exp(term - top) for term in terms))

    shifts = reversed(range(len(log_likelihoods).bit_length() - 1))
    return [log_sum(shift, 1) - log_sum(shift, 0) for shift in shifts]


def same(given: NDArray[Any], points: NDArray[Any]) -> bool:
    return given.shape == points.shape and np.allclose(given, points, atol=1e-5)


def flatten_bits(bits: Tensor) -> Tensor:
    """`[block, batch, 1, 2, subcarrier, bit]` as `[batch, n]`, in the order they were sent."""
    blocks, _, _, _, subcarriers, width = bits.shape
    ordered = ops.transpose(bits, (1, 0, 2, 3, 4, 5))
    return ops.reshape(ordered, (ops.shape(ordered)[0], blocks * 2 * subcarriers * width))
