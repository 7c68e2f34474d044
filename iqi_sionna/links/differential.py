"""The differential Alamouti link."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.layers import DifferentialAlamoutiEncoder
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.links.link import Link


@serializable
class DifferentialLink(Link):
    """Differential Alamouti STBC-OFDM; a frame's first block is the reference.

    The defaults are the paper's system with perfect hardware. `Link` lists the arguments.

    >>> link = DifferentialLink("wl", rx_iqi="severe", num_blocks=10)
    >>> bits, bits_hat = link(4, snr_db=20)
    >>> bits_hat.shape
    TensorShape([4, 2480])
    """

    default_receiver = "differential"

    def make_encoder(self, options: Mapping[str, Any]) -> tuple[Any, NDArray[np.int64], float]:
        blocks = self.layout.num_blocks
        encoder = DifferentialAlamoutiEncoder(self.layout, precision=self.precision)
        return encoder, np.arange(1, blocks), blocks
