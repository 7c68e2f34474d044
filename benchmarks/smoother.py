"""The time of `PairSmoother` over that of `PairDetector`, on the same frames."""

from functools import partial

import numpy as np
from timing import Case, rates

from iqi_sionna.channels import make_channel
from iqi_sionna.layers import PairDetector, PairSmoother
from iqi_sionna.links import DifferentialLink

# Data blocks and frames, in batches as `run` makes them; bits in a symbol; and `hard_out`.
CASES = (
    (7, 256, 2, True),
    (24, 96, 2, True),
    (200, 12, 2, True),
    (200, 12, 2, False),
    (200, 12, 3, True),
    (200, 12, 4, False),
)

if __name__ == "__main__":
    shared = {"tx_iqi": "severe", "rx_iqi": "severe", "channel_model": make_channel("itu-va", 200)}
    for blocks, frames, bits, hard_out in CASES:
        link = DifferentialLink(
            num_bits_per_symbol=bits, num_blocks=blocks, warmup_blocks=0, **shared
        )
        (y, no), _ = next(iter(link.training_data(frames, snr_db=20)))
        cases = {
            kind.__name__: Case(
                partial(kind(link.resource_grid, bits, hard_out=hard_out), y, no), np.size(y)
            )
            for kind in (PairDetector, PairSmoother)
        }
        pair, smoother = rates(cases, rounds=11).values()
        low, median, high = np.percentile(pair / smoother, [25, 50, 75])
        print(
            f"{blocks} blocks, {2**bits}-PSK, {'bits' if hard_out else 'LLRs'}: {median:.2f} times "
            f"({low:.2f} to {high:.2f}); pair takes {np.median(pair):.1f} million resource "
            "elements a second",
            flush=True,
        )
