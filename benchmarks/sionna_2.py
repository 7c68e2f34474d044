"""The layers on PyTorch, beside Sionna 2's own channel. Run it where `iqi-sionna-torch` is."""

from functools import partial

import numpy as np
import torch
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Mapper
from timing import Case, rates

from iqi_sionna import layers
from iqi_sionna.channels import make_channel
from iqi_sionna.links import make_resource_grid

BATCH_SIZES = (8, 32, 64, 128)
GRID, NO = make_resource_grid(num_blocks=201), 0.01


def calls(batch_size: int) -> dict[str, partial]:
    """The first is the yardstick."""
    encoder = layers.DifferentialAlamoutiEncoder(GRID)
    bits = BinarySource()([batch_size, 2 * encoder.num_symbols])
    x = encoder(symbols := Mapper(constellation=layers.psk_constellation(2))(bits))
    tdl = TDL("A", 300e-9, 2.5e9, min_speed=200 / 3.6, num_tx_ant=2)
    channel = OFDMChannel(tdl, GRID)
    y = layers.RxIQI("severe")(channel(layers.TxIQI("severe")(x), NO))
    return {
        "OFDMChannel on Sionna's TDL-A": partial(channel, x, NO),
        "OFDMChannel on itu-va": partial(OFDMChannel(make_channel("itu-va", 200), GRID), x, NO),
        "DifferentialAlamoutiEncoder": partial(encoder, symbols),
        "TxIQI": partial(layers.TxIQI("severe"), x),
        "RxIQI": partial(layers.RxIQI("severe"), y),
        "WLCompensator": partial(layers.WLCompensator(GRID), y),
        "PBCompensator": partial(layers.PBCompensator(GRID, startup_blocks=100), y),
        "DifferentialDetector": partial(layers.DifferentialDetector(GRID), y, NO),
        "PairDetector": partial(layers.PairDetector(GRID), y, NO),
    }


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    for size in BATCH_SIZES:
        elements = size * GRID.num_ofdm_symbols * GRID.fft_size
        found = rates({name: Case(call, elements) for name, call in calls(size).items()}, rounds=5)
        print(f"{size} frames: time over the first row's (quartiles), million elements a second")
        for name, rate in found.items():
            low, median, high = np.percentile(next(iter(found.values())) / rate, [25, 50, 75])
            print(f"  {name}: {median:.2f} ({low:.2f} to {high:.2f}), {np.median(rate):.1f}")
