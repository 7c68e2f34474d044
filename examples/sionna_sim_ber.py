"""Links follow Sionna's convention, so `sim_ber` and `PlotBER` run them."""

import matplotlib.pyplot as plt
import numpy as np
from sionna.phy import config
from sionna.phy.utils import PlotBER, sim_ber

from iqi_sionna.links import CoherentLink, DifferentialLink

config.seed = 1
ebno_db = np.arange(0.0, 21.0, 5.0)
runs = {"batch_size": 50, "max_mc_iter": 4, "verbose": False}

differential, _ = sim_ber(DifferentialLink(), ebno_db, **runs)

plot = PlotBER("Alamouti STBC-OFDM, perfect hardware")
plot.add(ebno_db, differential, legend="differential")
coherent, _ = plot.simulate(CoherentLink(), ebno_db, legend="coherent", show_fig=False, **runs)
plot(save_fig=True, path="sionna_sim_ber.png")
plt.close("all")

print(f"BER at 10 dB: differential {differential[2]:.1e}, coherent {coherent[2]:.1e}")
assert all(coherent < differential)
