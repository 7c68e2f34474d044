"""How often bits are wrong, over how often their LLRs say, on a channel that no fit has seen.

Usage: python tools/llr_calibration.py [receiver ...]
"""

import itertools
import sys

import numpy as np
from scipy.special import expit
from sionna.phy import config

from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.spec.receivers import RECEIVERS

EDGES = (0, 2, 4, 6, 9, 13)
SNRS_DB = (3, 10, 20, 30)
# Bits in a symbol, RX antennas, km/h, and the imbalance at both ends.
SCENARIOS = (
    (2, 1, 3, "severe"),
    (2, 1, 300, "severe"),
    (3, 1, 120, "moderate"),
    (3, 2, 300, "severe"),
)
FRAMES = 100
# Ratios need this many errors, either counted or predicted.
ENOUGH = 100


def ratios(link: CoherentLink | DifferentialLink, snr_db: float) -> np.ndarray:
    """Counted over predicted errors in each range of LLRs, or NaN where there are too few."""
    bits, llrs = (x.numpy() for x in link(FRAMES, snr_db=snr_db))
    size = np.abs(llrs).astype(float)
    counted = np.histogram(size[(llrs > 0) != bits], EDGES)[0]
    said = np.histogram(size, EDGES, weights=expit(-size))[0]
    return np.where(np.maximum(counted, said) >= ENOUGH, counted / np.maximum(said, 1e-9), np.nan)


def measure(receiver: str) -> np.ndarray:
    """`[scenario and SNR, range]`."""
    kind = DifferentialLink if RECEIVERS[receiver].waveform == "differential" else CoherentLink
    rows = []
    for bits, antennas, speed_kmh, imbalance in SCENARIOS:
        link = kind(
            receiver,
            num_bits_per_symbol=bits,
            tx_iqi=imbalance,
            rx_iqi=imbalance,
            channel_model=make_channel("eva", speed_kmh, num_rx_ant=antennas),
            domain="frequency",
            hard_out=False,
        )
        config.seed = 1
        rows += [ratios(link, snr_db) for snr_db in SNRS_DB]
    return np.array(rows)


def summary(column: np.ndarray) -> str:
    """The median and the extremes."""
    known = column[~np.isnan(column)]
    if not known.size:
        return ""
    low, middle, high = (f"{float(f'{x:.2g}'):g}" for x in np.percentile(known, [0, 50, 100]))
    return f"{middle} ({low} to {high})"


if __name__ == "__main__":
    print("| receiver |", " | ".join(f"{a} to {b}" for a, b in itertools.pairwise(EDGES)), "|")
    print("|---" * len(EDGES) + "|")
    for name in sys.argv[1:] or RECEIVERS:
        print(f"| `{name}` |", " | ".join(map(summary, measure(name).T)), "|", flush=True)
