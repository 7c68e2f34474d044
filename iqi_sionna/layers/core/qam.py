"""Sionna's square QAM: its decisions and bit metrics.

The real and the imaginary part are each a Gray PAM, and alternate in a symbol's bits. A metric is
`gain U` plus noise.
"""

from typing import Any

import numpy as np
from keras import ops
from sionna.phy.mapping import Constellation, pam, qam

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero
from iqi_sionna.layers.core.psk import Psk, bit_ratios, labelled, read_constellation, same
from iqi_sionna.spec.constellation import MAX_BITS, QAM, psk_points

_NAMES = {bits: name for name, bits in QAM.items()}


class Qam:
    """The methods are `Psk`'s."""

    def __init__(self, num_bits: int) -> None:
        self.num_bits, self.points = num_bits, qam(num_bits, precision="double")
        self.arguments = {"num_bits_per_symbol": num_bits, "constellation": _NAMES[num_bits]}
        # Each of a block's four parts has a quarter of its power.
        self._levels = pam(num_bits // 2, precision="double").real / 2
        self._step = float(np.abs(self._levels).min())

    def constellation(self, precision: str) -> Constellation:
        return Constellation("qam", self.num_bits, precision=precision)

    def symbols(self, bits: Tensor) -> Quaternion:
        by_part = ops.reshape(bits, (*ops.shape(bits)[:-1], self.num_bits // 2, 2))
        return Quaternion(
            labelled(self._levels, ops.unstack(ops.swapaxes(by_part, -1, -3), axis=-2))
        )

    def decide(self, metric: Quaternion, gain: Tensor) -> Quaternion:
        outermost = len(self._levels) - 1
        steps = 2 * ops.floor(metric.parts * materialize(0.5 / self._step / off_zero(gain))) + 1
        return Quaternion(ops.clip(steps, -outermost, outermost) * self._step)

    def hard_bits(self, metric: Quaternion, gain: Tensor) -> Tensor:
        folded = [metric.parts]
        for power in range(self.num_bits // 2 - 1, 0, -1):
            folded.append(2**power * self._step * gain - ops.abs(folded[-1]))
        return _interleaved([ops.cast(x < 0, x.dtype) for x in folded])

    def scores(self, metric: Quaternion, gain: Tensor) -> list[Tensor]:
        """For each level of each part. Its power counts as far as it differs from the mean."""
        return [metric.parts * x - gain * (x * x - 0.25) for x in self._levels.tolist()]

    def block_total(self, scores: Tensor) -> Tensor:
        first, *others = Quaternion(scores).components()
        return sum(others, first)

    def llrs(self, log_likelihoods: list[Tensor]) -> Tensor:
        return _interleaved([materialize(x) for x in bit_ratios(log_likelihoods)])


def _interleaved(by_bit: list[Tensor]) -> Tensor:
    return ops.stack([x[..., part, :] for x in by_bit for part in (0, 1)], axis=-1)


def psk_or_qam(num_bits_per_symbol: int | None, constellation: Any = None) -> Psk | Qam:
    """Four bits are 16PSK, unless the constellation is 16QAM."""
    num_bits, points = read_constellation(num_bits_per_symbol, constellation)
    if num_bits in _NAMES and (
        num_bits > MAX_BITS if points is None else same(points, qam(num_bits))
    ):
        return Qam(int(num_bits))
    if points is not None and (num_bits > MAX_BITS or not same(points, psk_points(num_bits))):
        raise ValueError(
            "the constellation must be Gray PSK from psk_constellation(), or Sionna's QAM with "
            "4, 6 or 8 bits"
        )
    return Psk(num_bits)
