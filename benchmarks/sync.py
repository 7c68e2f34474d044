"""What `sync="blind"` adds to the time of a link in the time domain."""

import warnings
from functools import partial

import numpy as np
from speed import FRAME, GRID, SEVERE
from timing import Case, rates

from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink

BATCH_SIZE = 12

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    shared = {"tx_iqi": SEVERE, "rx_iqi": SEVERE, "resource_grid": GRID, "domain": "time"}
    for channel in (("itu-va", 200), ("rayleigh", 0)):
        links = {
            sync: DifferentialLink("wl", channel_model=make_channel(*channel), sync=sync, **shared)
            for sync in ("none", "blind")
        }
        cases = {
            k: Case(partial(x, BATCH_SIZE, snr_db=25.0), BATCH_SIZE * FRAME)
            for k, x in links.items()
        }
        measured = rates(cases, rounds=15)
        low, median, high = np.percentile(measured["none"] / measured["blind"] - 1, [25, 50, 75])
        print(f"wl, {channel[0]}: sync adds {median:.0%} ({low:.0%} to {high:.0%})")
        print(f"  without it: {np.median(measured['none']):.1f} million resource elements a second")
