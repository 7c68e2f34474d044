"""Put the imbalance layers into a stock Sionna link: 16-QAM, OFDM, pilots and LMMSE."""

import numpy as np
from sionna.phy import config
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEEqualizer, LSChannelEstimator, ResourceGrid, ResourceGridMapper
from sionna.phy.utils import compute_ber

from iqi_sionna import Imbalance
from iqi_sionna.layers import RxIQI, TxIQI

grid = ResourceGrid(14, 64, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11])
channel = OFDMChannel(TDL("A", 100e-9, 3.5e9), grid)
estimator = LSChannelEstimator(grid, "lin")
equalizer = LMMSEEqualizer(grid, StreamManagement(np.array([[1]]), 1))


def ber(imbalance: Imbalance, no: float = 1e-3) -> float:
    """The BER with this imbalance at both ends."""
    config.seed = 1
    bits = BinarySource()([100, 1, 1, 4 * int(grid.num_data_symbols)])
    x = ResourceGridMapper(grid)(Mapper("qam", 4)(bits))
    y = RxIQI(imbalance)(channel(TxIQI(imbalance)(x), no))  # the only line that is not stock
    x_hat, no_eff = equalizer(y, *estimator(y, no), no)
    return float(compute_ber(bits, Demapper("maxlog", "qam", 4, hard_out=True)(x_hat, no_eff)))


bers = {irr_db: ber(Imbalance.from_irr(irr_db)) for irr_db in (np.inf, 30, 25, 20)}
for irr_db, value in bers.items():
    print(f"IRR {irr_db:3} dB: BER {value:.1e}")
assert bers[20] > 3 * bers[np.inf]
