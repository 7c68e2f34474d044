"""Cancel a transmitter's image with what a blind receiver feeds back.

The receiver sees only `gamma_t^2`. So the transmitter tries both roots for a frame each, and keeps
the one that leaves the weaker image: the wrong root doubles it.
"""

from sionna.phy import config
from sionna.phy.channel import OFDMChannel
from sionna.phy.mapping import BinarySource, Mapper

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import (
    DifferentialAlamoutiEncoder,
    Estimates,
    PBCompensator,
    PreDistorter,
    RxIQI,
    TxIQI,
    psk_constellation,
)
from iqi_sionna.links import make_resource_grid

SNR_DB = 20
config.seed = 1

hardware = Imbalance.preset("severe")
grid = make_resource_grid(num_blocks=1 + 650)
source, mapper = BinarySource(), Mapper(constellation=psk_constellation(2))
encoder = DifferentialAlamoutiEncoder(grid)
predistorter, tx_iqi, rx_iqi = PreDistorter(), TxIQI(hardware), RxIQI(hardware)
channel = OFDMChannel(make_channel("itu-va", speed_kmh=50), grid)
compensator = PBCompensator(grid, num_bits_per_symbol=2)


def send_frame(gamma_t: complex) -> Estimates:
    """What the receiver makes of one frame of unknown data, pre-distorted with `gamma_t`."""
    predistorter.gamma_t = gamma_t
    x = encoder(mapper(source([1, 2 * encoder.num_symbols])))
    y = rx_iqi(channel(tx_iqi(predistorter(x)), 10 ** (-SNR_DB / 10)))
    _, state = compensator(y, return_state=True)
    return compensator.estimates(state)


def true_irr_db(gamma_t: complex) -> float:
    """The IRR of pre-distorter and mixer together. It is for the printout, not for the loop."""
    alpha, beta = hardware.alpha, hardware.beta
    return Imbalance(alpha - beta * gamma_t.conjugate(), beta - alpha * gamma_t).irr_db


first = send_frame(0j)
print(f"Before: TX IRR {hardware.irr_db:.1f} dB, estimated as {first.tx_irr_db[0]:.1f} dB")

root = complex(first.gamma_t[0])
probes = {candidate: send_frame(candidate).tx_irr_db[0] for candidate in (root, -root)}
for candidate, irr_db in probes.items():
    print(f"Probe with gamma_t = {candidate:.4f}: TX IRR estimated as {irr_db:.1f} dB")

chosen = max(probes, key=probes.__getitem__)
predistorter.gamma_t = chosen
print(f"After: TX IRR {true_irr_db(chosen):.1f} dB")
assert true_irr_db(chosen) > 30
