"""The coherent Alamouti link."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.layers import AlamoutiEncoder
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.links.link import Link


@serializable
class CoherentLink(Link):
    """Coherent Alamouti STBC-OFDM, with the pilots that its receiver needs.

    Its frame has the same length as a `DifferentialLink`'s, and pilots take the place of data.
    The default receiver knows the channel. `Link` lists the arguments.
    """

    default_receiver = "coherent"

    def make_encoder(self, options: Mapping[str, Any]) -> tuple[Any, NDArray[np.int64], float]:
        blocks = self.layout.num_blocks
        pilots = getattr(self.receiver_layers[-1], "pilots", None)
        if pilots is not None:
            options = {"pilot_spacing": pilots.spacing, "pilot_boost_db": pilots.boost_db}
        encoder = AlamoutiEncoder(self.layout, precision=self.precision, **options)
        if encoder.pilots is None:
            return encoder, np.arange(blocks), blocks
        data, pilots = encoder.pilots.data_positions, encoder.pilots
        return encoder, data, len(data) + len(pilots.positions) * pilots.power
