"""Makes the reference BERs of `iqi-sionna check`, in about ten minutes.

They come from the NumPy reference for the receivers that it has as we have them, and else
from a long run on a CPU, with another seed than the check's.
"""

import csv
from pathlib import Path

import numpy as np

from iqi_sionna.simulation import run, self_check
from tools.reference_link import frame_bers

FRAMES = 8000
IN_THE_REFERENCE = ("differential", "wl", "genie", "coherent")


def from_the_reference(name: str) -> tuple[float, float]:
    """The BER, and its standard deviation between frames."""
    imbalance = self_check.CASES[name].get("tx_iqi", "none")
    row = {**self_check.LINK, "receiver": name, "modulation": "qpsk", "imbalance": imbalance}
    bers = np.concatenate([frame_bers(row, 200, 100, seed) for seed in range(FRAMES // 200)])
    return bers.mean(), bers.std()


if __name__ == "__main__":
    rows = []
    for point in run(self_check.experiment(FRAMES, seed=2024), device="cpu").points:
        errors, ber, source = point.tally.bits, point.ber.value, "CPU"
        deviation = ber * (errors.squares * FRAMES / errors.total**2 - 1) ** 0.5
        if point.label in IN_THE_REFERENCE:
            (ber, deviation), source = from_the_reference(point.label), "NumPy reference"
        print(f"{point.label:14} CPU {point.ber.value:.3e}, reference {ber:.3e}", flush=True)
        spread = deviation / ber
        rows.append(
            [point.label, f"{ber:.4e}", f"{spread / FRAMES**0.5:.4f}", f"{spread:.3f}", source]
        )
    path = Path(self_check.__file__).with_name(self_check.REFERENCE_FILE)
    with path.open("w", newline="") as file:
        header = ["case", "ber", "standard_error", "spread", "source"]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
