"""The coherent Alamouti link."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
from numpy.typing import NDArray

from iqi_sionna.layers import AlamoutiEncoder
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.links.link import Link
from iqi_sionna.model.receivers import PILOT_OPTIONS


@serializable
class CoherentLink(Link):
    """Coherent Alamouti STBC-OFDM, with the pilots that its receiver needs.

    Its frame has the same length as a `DifferentialLink`'s, and pilots take the place of data.
    The default receiver knows the channel. `Link` lists the arguments.

    >>> bits, bits_hat = CoherentLink(num_blocks=10)(4, ebno_db=10)
    >>> bits_hat.shape
    TensorShape([4, 2480])
    """

    default_receiver = "coherent"
    read_alphabet = psk_or_qam

    def make_encoder(self, options: Mapping[str, Any]) -> tuple[Any, NDArray[np.int64], float]:
        blocks = self.layout.num_blocks
        if self.receiver_kind.build:
            defaults = {option.name: option.default for option in self.receiver_kind.options}
            options = {
                each.name: options.get(each.name, defaults[each.name]) for each in PILOT_OPTIONS
            }
        elif (pilots := _pilots_of(self.receiver_layers[-1])) is not None:
            options = {"pilot_spacing": pilots.spacing, "pilot_boost_db": pilots.boost_db}
        encoder = AlamoutiEncoder(self.layout, precision=self.precision, **options)
        if encoder.pilots is None:
            return encoder, np.arange(blocks), blocks
        data, pilots = encoder.pilots.data_positions, encoder.pilots
        return encoder, data, len(data) + len(pilots.positions) * pilots.power


def _pilots_of(receiver: Any) -> Any:
    """The pilots that a detector expects, also from within a model."""
    layers = receiver._flatten_layers() if isinstance(receiver, keras.Layer) else [receiver]
    return next(filter(None, (getattr(layer, "pilots", None) for layer in layers)), None)
