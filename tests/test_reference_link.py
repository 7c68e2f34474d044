"""The NumPy model against the table that came from it."""

import numpy as np
import pytest

from tools.reference_link import ROWS, bit_errors, recompute


def rows(choose):
    chosen = [row for row in ROWS if choose(row)]
    return pytest.mark.parametrize("row", chosen, ids=lambda row: "-".join([*row.values()][:6]))


def is_cheap(row):
    return row["channel"] == "rayleigh" and row["receiver"] != "wl" and float(row["ber"]) > 2e-3


def check(row, effort):
    ber, margin = recompute(row, effort)
    assert margin < 0.2
    tolerance = np.hypot(float(row["uncertainty"]), margin)
    assert ber == pytest.approx(float(row["ber"]), rel=tolerance)


def test_bit_errors_are_those_of_gray_labels():
    assert bit_errors(np.arange(8), 0).tolist() == [0, 1, 2, 1, 2, 3, 2, 1]


@rows(is_cheap)
def test_rows_with_many_errors(row):
    check(row, 0.05)


@pytest.mark.long
@rows(lambda row: not is_cheap(row))
def test_other_rows(row):
    # QPSK has fewer errors, so it needs more frames.
    effort = 0.4 if row["channel"] == "rayleigh" else 0.1
    check(row, effort * (1.5 if row["modulation"] == "qpsk" else 0.5))
