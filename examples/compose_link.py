"""Build a link from layers, with the receiver as a Keras model that can be saved."""

import keras
import numpy as np
from sionna.phy import config
from sionna.phy.channel import OFDMChannel
from sionna.phy.mapping import BinarySource, Mapper

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import (
    DifferentialAlamoutiEncoder,
    DifferentialDetector,
    RxIQI,
    TxIQI,
    WLCompensator,
    psk_constellation,
)
from iqi_sionna.links import make_resource_grid

config.seed = 1
grid = make_resource_grid(num_blocks=201)
encoder = DifferentialAlamoutiEncoder(grid)
channel = OFDMChannel(make_channel("itu-va", speed_kmh=50), grid)
no = 10 ** (-25 / 10)

bits = BinarySource()([16, 2 * encoder.num_symbols])
x = encoder(Mapper(constellation=psk_constellation(2))(bits))
x = TxIQI(Imbalance.preset("severe"))(x)
y = RxIQI(Imbalance.from_db(1.0, 5.0))(channel(x, no))

detector = DifferentialDetector(grid, num_bits_per_symbol=2, hard_out=True)
receiver = keras.Sequential([WLCompensator(grid, num_bits_per_symbol=2), detector])
plain, compensated = (np.mean(bits != model(y)) for model in (detector, receiver))
receiver.save("receiver.keras")

print(f"BER {plain:.1e} without compensation and {compensated:.1e} with it")
assert compensated < plain / 3
