"""The simulator against BERs from the NumPy reference, and against exact theory.

A loss of 0.5 dB raises these BERs by 15 to 26 %.
"""

import csv

import numpy as np
import pytest
from support import ROOT

from iqi_sionna import theory
from iqi_sionna.simulation import Experiment, run

with (ROOT / "tools" / "reference_ber.csv").open() as file:
    ROWS = list(csv.DictReader(file))


def check_rows(rows, precision, allowed=None):
    curves = [
        {
            **{key: row[key] for key in ("receiver", "modulation", "channel", "speed_kmh")},
            **{"tx_iqi": row["imbalance"], "rx_iqi": row["imbalance"], "snr_db": row["snr_db"]},
            "domain": "frequency",
            **({"blocks": 10} if row["channel"] == "rayleigh" else {}),
            "warmup_blocks": {"wl": 100, "pb": 700}.get(row["receiver"], 0),
        }
        for row in rows
    ]
    result = run(Experiment(curve=curves, stop={"precision": precision, "max_frames": 200_000}))
    for row, point in zip(rows, result.points, strict=True):
        tolerance = np.hypot(float(row["uncertainty"]), allowed or precision)
        assert point.stopped == "precision"
        ratio = point.ber.value / float(row["ber"])
        print(*row.values(), f"{point.ber.value:.2e}")
        assert ratio == pytest.approx(1, abs=tolerance), row


@pytest.mark.statistical
@pytest.mark.parametrize("channel", ["rayleigh", "itu-va"])
def test_qpsk_rows(channel):
    rows = [row for row in ROWS if (row["channel"], row["modulation"]) == (channel, "qpsk")]
    check_rows([row for row in rows if row["receiver"] != "pb"], 0.07)


@pytest.mark.statistical
def test_pb_with_qpsk():
    """Its BER is 4 % above the reference's, which leaves chance less room."""
    rows = [row for row in ROWS if (row["receiver"], row["modulation"]) == ("pb", "qpsk")]
    check_rows(rows, 0.04, allowed=0.07)


@pytest.mark.statistical
def test_pb_with_8psk():
    check_rows(
        [row for row in ROWS if (row["receiver"], row["modulation"]) == ("pb", "8psk")], 0.05
    )


@pytest.mark.long
def test_every_row():
    check_rows(ROWS, 0.03)


@pytest.mark.long
def test_links_without_imbalance_match_exact_theory():
    curves = [
        {"receiver": "coherent", "snr_db": 12},
        {"modulation": "bpsk", "snr_db": 12},
        {"modulation": "16psk", "snr_db": 25},
        {"modulation": "8psk", "rx_antennas": 4, "snr_db": 9, "fft_size": 128, "guard_carriers": 9},
        {"fft_size": 2048, "guard_carriers": 400, "snr_db": 12, "blocks": 1},
    ]
    link, stop = {"blocks": 4, "warmup_blocks": 0}, {"precision": 0.04, "max_frames": 100_000}
    for point in run(Experiment(link=link, curve=curves, stop=stop, theory="exact")).points:
        assert point.ber.value == pytest.approx(point.theory["exact"], rel=0.06), point.label


@pytest.mark.long
def test_two_rx_antennas_give_diversity_order_four():
    link = {"rx_antennas": 2, "blocks": 4, "warmup_blocks": 0, "receiver": "coherent"}
    stop = {"precision": 0.1, "max_frames": 200_000}
    low, high = run(Experiment(link=link, sweep={"snr_db": [10, 15]}, stop=stop)).points
    for point in (low, high):
        # The textbook BER of QPSK with four combined Rayleigh branches.
        snr = 10 ** (point.x / 10) / 4
        p = (1 - np.sqrt(snr / (1 + snr))) / 2
        exact = p**4 * (1 + 4 * (1 - p) + 10 * (1 - p) ** 2 + 20 * (1 - p) ** 3)
        assert point.ber.value == pytest.approx(exact, rel=0.13)
    # Two branches could not pass a slope of 2; four approach 4 from below.
    assert 3 < 2 * np.log10(low.ber.value / high.ber.value) < 4
    tail = theory.exact_ber([40, 50], 2, coherent=True, num_rx_ant=2)
    assert np.log10(tail[0] / tail[1]) == pytest.approx(4, abs=0.01)
