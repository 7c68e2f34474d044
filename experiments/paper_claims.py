"""Measure the paper's numeric claims on the results of `make figures`.

Usage: python experiments/paper_claims.py results/paper
"""

import sys
from pathlib import Path

from iqi_sionna.simulation import load_result
from iqi_sionna.theory import OutOfRangeError

figures = {int(path.name[0]): load_result(path) for path in Path(sys.argv[1]).glob("[1-9]-*")}


def gap(figure: int, worse: str, better: str, *bers: float) -> None:
    """Print the distance in dB between two curves."""

    def text(ber: float) -> str:
        try:
            return "{:.2f} dB ({:.2f} to {:.2f})".format(
                *figures[figure].gap_db(worse, better, ber)
            )
        except OutOfRangeError:
            return "none"

    found = ", ".join(f"{text(ber)} at {ber:g}" for ber in bers)
    print(f"figure {figure}: [{worse}] - [{better}]: {found}")


for modulation in ("qpsk", "8psk"):
    gap(1, f"TX imbalance, {modulation}", f"no imbalance, {modulation}", 1e-2, 1e-3)
gap(3, "RX imbalance, 8psk", "RX imbalance, qpsk", 1e-3, 1e-4)
for name, ber in (("no", 1e-3), ("TX", 1e-3), ("RX", 1e-2)):
    gap(4, f"{name} imbalance, differential", f"{name} imbalance, coherent", ber)
for modulation in ("qpsk", "8psk"):
    for name in ("genie", "wl, as in the paper", "wl", "pb, gradient estimators", "pb"):
        gap(6, f"{name}, {modulation}", f"no imbalance, {modulation}", 1e-2, 2e-3)
for modulation, ber in (("qpsk", 1e-2), ("8psk", 4e-2)):
    for name in ("pb, gradient estimators", "pb"):
        gap(7, f"wl, as in the paper, {modulation}", f"{name}, {modulation}", ber)
for label in figures[7].labels:
    print(f"figure 7: [{label}] at 30 dB: {figures[7].curve(label)[4].ber.value:.2e}")
for channel in ("static", "200 km/h"):
    gap(8, f"{channel}, rx-only", f"{channel}, no imbalance", 1e-1, 1e-2, 2e-3)
for course in figures[9].learning_curves:
    medians = [course.percentiles[name][1][-1] for name in ("gamma_r", "gamma_t_squared")]
    print(f"figure 9: [{course.label}] gamma_r {medians[0]:.1%}, gamma_t^2 {medians[1]:.1%}")
