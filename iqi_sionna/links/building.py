"""Builds a link's layers when it is made, so that it has all its weights and a `summary`."""

from contextlib import suppress
from typing import TYPE_CHECKING

import keras

from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.links.own_parts import require_complex_input

if TYPE_CHECKING:
    from iqi_sionna.links.link import Link


def build_parts(link: "Link") -> None:
    """Call each layer on symbolic input, and refuse a receiver whose output has the wrong shape."""
    dtype, layout = DTYPES[link.precision][1], link.layout

    def signal(*shape: int | None) -> keras.KerasTensor:
        return keras.Input(shape, dtype=dtype)

    link.encoder(signal(link.encoder.num_symbols))
    at_tx = [link.predistorter, link.tx_iqi, *link.impairments["tx"]]
    at_rx = [*link.impairments["antenna"], link.rx_iqi, *link.impairments["rx"]]
    for parts, antennas in ((at_tx, 2), (at_rx, link.num_rx_ant)):
        shape = link.propagation.signal_shape(antennas)
        for part in parts:
            require_complex_input(part, shape, dtype)
            if isinstance(part, keras.Layer) and not getattr(part, "stateful", False):
                # One that needs all sizes is left to the first call, which also shows its errors.
                with suppress(Exception):
                    part(signal(*shape))

    y = signal(1, link.num_rx_ant, None)
    for layer in link.sync_layers:
        y = layer(y)
    y = signal(1, link.num_rx_ant, layout.num_ofdm_symbols, layout.fft_size)
    if link.own_receiver:
        output = link.own_receiver.build()
        if output is not None and tuple(output[1:]) != (link.payload.num_sent,):
            raise link.payload.shape_error(["batch", *output[1:]])
        return
    h = signal(1, link.num_rx_ant, 1, 2, 1, layout.fft_size)
    known = {"nothing": [], "channel": [h], "channel and imbalance": [h, h]}
    for layer in link.receiver_layers:
        y = layer(y, *known[link.receiver_kind.knows])
