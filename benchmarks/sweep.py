"""`sweep`, which shares stages between links and SNRs, against calling each link at each SNR."""

import time
import warnings
from collections.abc import Callable

import numpy as np
from speed import tuned

from iqi_sionna.simulation import sweep

SNRS_DB, FRAMES, BATCH_SIZE, ROUNDS = list(range(0, 41, 5)), 120, 12, 5


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    links = {name: tuned(name, "itu-va", warmup_blocks=100) for name in ("differential", "wl")}

    def called() -> None:
        for link in links.values():
            for snr_db in SNRS_DB * (FRAMES // BATCH_SIZE):
                np.count_nonzero(np.not_equal(*link(BATCH_SIZE, snr_db=snr_db)))

    def swept() -> None:
        sweep(links, snr_db=SNRS_DB, frames=FRAMES, batch_size=BATCH_SIZE, progress=False)

    # The first round compiles.
    _, *ratios = [seconds(called) / seconds(swept) for _ in range(1 + ROUNDS)]
    print(
        f"sweep is {np.median(ratios):.1f} times as fast ({min(ratios):.1f} to {max(ratios):.1f})"
    )
