"""Build a link as one Functional model, from our layers and Sionna's blocks."""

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
    SionnaLayer,
    TxIQI,
    WLCompensator,
    psk_constellation,
)
from iqi_sionna.links import make_resource_grid

# isort: split
# Keras comes after our layers or links, which choose its backend.
import keras

config.seed = 1
grid = make_resource_grid(num_blocks=201)
encoder = DifferentialAlamoutiEncoder(grid)
compensator = WLCompensator(grid, num_bits_per_symbol=2)
detector = DifferentialDetector(grid, num_bits_per_symbol=2)

bits, no = keras.Input([2 * encoder.num_symbols]), keras.Input([])
x = encoder(SionnaLayer(Mapper(constellation=psk_constellation(2)))(bits))
x = TxIQI(Imbalance.preset("severe"))(x)
y = SionnaLayer(OFDMChannel(make_channel("itu-va", speed_kmh=50), grid))(x, no)
y = RxIQI(Imbalance.from_db(1.0, 5.0))(y)
llrs = detector(compensator(y), no)
link = keras.Model([bits, no], [DifferentialDetector(grid, 2)(y, no), llrs])
keras.Model([y, no], llrs).save("receiver.keras")

sent = BinarySource()([16, 2 * encoder.num_symbols])
outputs = link([sent, keras.ops.full([16], 10 ** (-20 / 10))])
plain, compensated = (np.mean((x.numpy() > 0) != sent.numpy()) for x in outputs)
predicted = np.mean(keras.ops.sigmoid(-abs(outputs[1])).numpy())

print(f"BER {plain:.1e} without compensation and {compensated:.1e} with it")
print(f"The LLRs predict {predicted:.1e}")
assert compensated < plain / 2 and 0.6 < predicted / compensated < 1.6
