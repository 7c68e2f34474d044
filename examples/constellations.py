"""Plot what the differential detector sees, before and after compensation."""

import numpy as np
from matplotlib.figure import Figure
from sionna.phy import config
from sionna.phy.channel import OFDMChannel
from sionna.phy.mapping import BinarySource, Mapper

from iqi_sionna import layers
from iqi_sionna.channels import make_channel
from iqi_sionna.links import make_resource_grid

config.seed = 3
grid = make_resource_grid(num_blocks=201)
encoder = layers.DifferentialAlamoutiEncoder(grid)
mapper = Mapper(constellation=layers.psk_constellation(3))
symbols = mapper(BinarySource()([1, 3 * encoder.num_symbols]))
x = layers.TxIQI("severe")(encoder(symbols))
y = layers.RxIQI("severe")(OFDMChannel(make_channel("rayleigh"), grid)(x, 10 ** (-30 / 10)))


def first_symbols(received: np.ndarray) -> np.ndarray:
    """The first entry of `Z_(k-1)^-1 Z_k` in the last 100 blocks, scaled to the unit circle."""
    z = received[0, 0, 0][-202:, np.asarray(grid.effective_subcarrier_ind)]
    a, b, c, d = z[0:-2:2], z[1:-2:2], z[2::2], z[3::2]
    return np.sqrt(2) * (a.conj() * c + b * d.conj()) / (np.abs(a) ** 2 + np.abs(b) ** 2)


sent = symbols.numpy().reshape(200, 2, -1)[-100:, 0]
figure, errors = Figure(figsize=(9, 4.8), layout="constrained"), []
grids = {"Uncompensated": y, "After WLCompensator": layers.WLCompensator(grid, 3)(y)}
for axes, (name, received) in zip(figure.subplots(1, 2), grids.items(), strict=True):
    seen = first_symbols(received.numpy())
    errors.append(np.sqrt(np.mean(np.abs(seen - sent) ** 2)))
    axes.plot(seen.real.ravel(), seen.imag.ravel(), ".", markersize=1.5, alpha=0.5)
    axes.set(title=f"{name}: EVM {errors[-1]:.0%}", xlabel="I", ylabel="Q", aspect=1)
    axes.set(xlim=(-2, 2), ylim=(-2, 2))
figure.suptitle("8PSK, severe imbalance at both ends, 30 dB")
figure.savefig("constellations.png", dpi=110)

print(f"EVM {errors[0]:.0%} before and {errors[1]:.0%} after. Saved constellations.png")
assert errors[1] < errors[0] / 3
