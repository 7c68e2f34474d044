"""The difference between the two ends' carriers. It acts before the RX mixer, on all antennas."""

from typing import Any

import numpy as np
from keras import ops

from iqi_sionna._support.checks import finite, positive
from iqi_sionna.backend.tensors import Tensor, constant, materialize, normal
from iqi_sionna.layers.core import Impairment, serializable
from iqi_sionna.layers.core.sample_layer import phasor
from iqi_sionna.spec.impairments import LINEWIDTH_HZ


@serializable
class CarrierOffset(Impairment):
    """`y[i] = x[i] exp(j 2 pi cfo_hz i / sample_rate)`.

    Args:
        cfo_hz: within half the sample rate.
        sample_rate: in Hz, the grid's `bandwidth`.
        return_state, stateful: to carry the phase over calls.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`.

    >>> y = CarrierOffset(1.25e6, sample_rate=5e6)(np.ones((1, 1, 1, 3), "complex64"))
    >>> np.angle(y, deg=True).round().ravel().tolist()
    [0.0, 90.0, 180.0]
    """

    def __init__(self, cfo_hz: float, sample_rate: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        half = positive("sample_rate", sample_rate) / 2
        self.cfo_hz, self.sample_rate = finite("cfo_hz", cfo_hz, -half, half), 2 * half
        self.remember(cfo_hz=self.cfo_hz, sample_rate=self.sample_rate)

    def state_size(self, antennas: int) -> int:
        return 1

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        # Whole cycles are dropped in double precision, so that a long piece keeps its phase.
        cycles = np.arange(x.shape[-1] + 1) * (self.cfo_hz / self.sample_rate) % 1
        ramp = constant(np.exp(2j * np.pi * cycles[:-1]), self.cdtype)
        start = phasor(2 * np.pi * state)[:, None, None]
        return x * start * ramp, (state + float(cycles[-1])) % 1


@serializable
class PhaseNoise(Impairment):
    """`y[i] = x[i] exp(j theta[i])`, where `theta` has steps of variance `2 pi linewidth / rate`.

    Args:
        linewidth_hz: the full 3 dB width of the carrier's Lorentzian line, both ends' together.
        sample_rate: in Hz, the grid's `bandwidth`.
        return_state, stateful: to carry the phase over calls. A stream starts at phase 0.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`.

    >>> y = PhaseNoise(100, sample_rate=5e6)(np.ones((4000, 1, 1, 800), "complex64"))
    >>> round(float(np.var(np.angle(y[..., -1]))), 1)  # 2 pi 100 Hz * 160 us
    0.1
    """

    def __init__(self, linewidth_hz: float, sample_rate: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.linewidth_hz = LINEWIDTH_HZ.check(linewidth_hz)
        self.sample_rate = positive("sample_rate", sample_rate)
        self.remember(linewidth_hz=self.linewidth_hz, sample_rate=self.sample_rate)

    def state_size(self, antennas: int) -> int:
        return 1

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        step = (2 * np.pi * self.linewidth_hz / self.sample_rate) ** 0.5
        shape = ops.shape(x)[0], ops.shape(x)[-1]
        phase = state + _running_sum(materialize(normal(shape, self.rdtype, step)))
        return x * materialize(phasor(phase))[:, None, None], phase[:, -1:] % (2 * np.pi)


def _running_sum(x: Tensor, width: int = 32) -> Tensor:
    """`cumsum` along the rows, as matrix products: XLA's own is many times slower on a CPU."""
    length = x.shape[1]
    if length is None or length <= width:
        return ops.cumsum(x, axis=1)
    rows = -(-length // width)
    padded = ops.reshape(ops.pad(x, [(0, 0), (0, rows * width - length)]), (-1, rows, width))
    within = materialize(padded @ constant(np.triu(np.ones((width, width))), x.dtype))
    totals = within[..., -1]
    before = _running_sum(totals) - totals
    return ops.reshape(within + before[..., None], (-1, rows * width))[:, :length]
