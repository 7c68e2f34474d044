"""The DC offset of a direct-conversion receiver."""

import cmath
import math
from typing import Any

from iqi_sionna._support.checks import finite, positive
from iqi_sionna.backend.tensors import Tensor, constant
from iqi_sionna.layers.core import Impairment, serializable
from iqi_sionna.spec.impairments import DC_OFFSET_DB


@serializable
class DCOffset(Impairment):
    """`y = x + d`, with `|d|^2 = signal_power 10^(dc_offset_db / 10)`. It follows the RX mixer.

    Args:
        dc_offset_db: against the mean received signal, so it does not fade with the channel.
        signal_power: that mean, for each sample. A link gives its share of active subcarriers.
        phase_deg: the angle of `d`.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`.

    >>> import numpy as np
    >>> round(float(abs(DCOffset(-20)(np.zeros((1, 1, 1, 1), "complex64"))[0, 0, 0, 0])), 3)
    0.1
    """

    def __init__(
        self, dc_offset_db: float, signal_power: float = 1.0, phase_deg: float = 45.0, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        offset_db, power = DC_OFFSET_DB.check(dc_offset_db), positive("signal_power", signal_power)
        angle = finite("phase_deg", phase_deg)
        self.offset = cmath.rect(math.sqrt(power) * 10 ** (offset_db / 20), math.radians(angle))
        self.remember(dc_offset_db=offset_db, signal_power=power, phase_deg=angle)

    def distort(self, x: Tensor) -> Tensor:
        return x + constant(self.offset, self.cdtype)
