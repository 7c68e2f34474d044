"""`receive` with `pair-smoother`, which cannot stream."""

import numpy as np
import pytest

from iqi_sionna.recordings import receive, transmit
from iqi_sionna.recordings.bursts import detection
from tools.radio import over_the_air, read_sent

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
    pytest.mark.long,
]


def record(blocks, snr_db):
    transmit("tx", fft_size=128, guard_carriers=12, blocks=blocks, seed=3)
    np.save("rx.npy", over_the_air(read_sent("tx"), cycles=1.3 / 128, snr_db=snr_db))


def test_a_short_burst_is_counted_whole_with_fewer_errors_than_pair_makes():
    record(16, 20)
    smoothed = receive("rx.npy", "tx", "pair-smoother", "report")
    cold = receive("rx.npy", "tx", "pair", warmup_blocks=0)
    assert (smoothed["bits"], smoothed["warmup_blocks"]) == (16 * 408, 0)
    assert smoothed["bit_errors"] < cold["bit_errors"] / 2


def test_a_burst_in_pieces_has_the_errors_of_the_whole(monkeypatch):
    # Pieces of 64 blocks leave a last one of a single block.
    record(128, 10)
    whole = receive("rx.npy", "tx", "pair-smoother")
    monkeypatch.setattr(detection, "PIECE_ELEMENTS", 1)
    pieces = receive("rx.npy", "tx", "pair-smoother")
    assert pieces["bits"] == whole["bits"] == 128 * 408
    assert 500 < whole["bit_errors"] == pytest.approx(pieces["bit_errors"], rel=0.08)
