"""Paired gaps and ratios, on frames drawn in NumPy from a model whose BER is known exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc
from support import STORED

from iqi_sionna.simulation import Point, Result, load_result
from iqi_sionna.simulation.results import crossings
from iqi_sionna.simulation.results.points import ErrorCounts, LinkInfo

BITS, LOSS_DB = 4000, 0.25


def exact_ber(snr_db):
    """Of BPSK with two Rayleigh branches, each at this SNR."""
    p = (1 - (1 + 10 ** (-snr_db / 10)) ** -0.5) / 2
    return p * p * (3 - 2 * p)


def frames(rng, count, depth=None):
    """Each one's gains on 8 bands, and its weight. With `depth`, half have a faded band."""
    gains = rng.gamma(2, size=(count, 8))
    if depth is None:
        return gains, None
    gains[np.arange(count), rng.integers(8, size=count)] *= rng.choice([1, depth], count)
    return gains, 2 / (1 + np.mean(np.exp(gains - gains / depth), axis=1) / depth**2)


def curve(rng, label, loss_db, snrs, gains, weights):
    info = LinkInfo(bits_per_frame=BITS, blocks_per_frame=1, burst=0.03 * BITS / 8)
    points = []
    for snr in snrs:
        chance = erfc(np.sqrt(gains * 10 ** ((snr - loss_db) / 10))) / 2
        errors = rng.binomial(BITS // 8, chance).sum(axis=1)
        counts = np.array([errors, errors > 0, *[weights] * (weights is not None)])
        tally = ErrorCounts().plus(counts)
        points.append(Point(label=label, x=snr, settings={}, info=info, tally=tally))
    return points


def result(rng, snrs, first, second):
    points = curve(rng, "lossy", LOSS_DB, snrs, *first) + curve(rng, "ideal", 0, snrs, *second)
    return Result(axis="snr_db", seed=1, stop={}, points=points)


@pytest.mark.parametrize("trials", [pytest.param(400, marks=pytest.mark.statistical)])
@pytest.mark.parametrize(
    ("kind", "depth"),
    [("shared", None), ("unshared", None), ("unequal", None), ("shared", 0.01), ("unshared", 0.01)],
)
def test_they_cover_the_truth_and_are_little_wider_than_its_spread(kind, depth, trials):
    rng, middle = np.random.default_rng(1), 25 if depth else 7
    snrs, found = [middle + x for x in (-3, -1, 1, 3)], []
    for _ in range(trials):
        more = frames(rng, 900, depth)
        first, last = ([x if x is None else x[part] for x in more] for part in np.s_[:300, -300:])
        both = result(rng, snrs, first, {"shared": first, "unshared": last, "unequal": more}[kind])
        found.append(
            [both.gap_db("lossy", "ideal", exact_ber(middle)), both.ratio("lossy", "ideal")[1]]
        )
    truths = LOSS_DB, exact_ber(snrs[1] - LOSS_DB) / exact_ber(snrs[1])
    for true, (value, low, high) in zip(truths, np.transpose(found, (1, 2, 0)), strict=True):
        assert np.mean((low <= true) & (true <= high)) >= 0.92
        assert np.median(high - low) <= 1.5 * 2 * 1.96 * value.std()


def test_shared_frames_prove_a_quarter_of_a_decibel_and_older_points_cannot():
    rng = np.random.default_rng(0)
    both = result(rng, [4, 6, 8, 10], *[frames(rng, 300)] * 2)
    gap, ratio = both.gap_db("lossy", "ideal", exact_ber(7)), both.ratio("lossy", "ideal")[1]
    assert 0.1 < gap.low < LOSS_DB < gap.high < 0.4 and ratio.low > 1 and ratio.x == 6
    assert repr(ratio).startswith("Ratio(x=6, value=1.")
    for point in both.points:
        point.tally = point.tally.model_copy(update={"bit_groups": None})
    wide = both.gap_db("lossy", "ideal", exact_ber(7))
    assert wide == crossings.gap(*(both.snr_at(x, exact_ber(7)) for x in ("lossy", "ideal")))
    assert wide.low < 0 and both.ratio("lossy", "ideal")[1].low < 1


def test_with_few_errors_or_none_the_intervals_stay_wide():
    rng = np.random.default_rng(0)
    few, none = result(rng, [17, 60], *[frames(rng, 64)] * 2).ratio("lossy", "ideal")
    assert few.high > 10 * few.low
    assert np.isnan(none.value) and (none.low, none.high) == (0, np.inf)


@given(st.lists(st.integers(1, 99), max_size=4), st.booleans())
def test_the_groups_do_not_depend_on_how_a_run_is_cut_up(cuts, has_weights):
    rng = np.random.default_rng(0)
    counts = np.vstack([rng.integers(9, size=(2, 100)), *[rng.random(100)] * has_weights])
    pieces = ErrorCounts()
    for piece in np.split(counts, sorted(set(cuts)), axis=1):
        pieces = pieces.plus(piece)
    assert pieces == ErrorCounts().plus(counts)
    weights = counts[2] if has_weights else np.ones(100)
    assert pieces.bit_groups[5] == pytest.approx(counts[0, 5::32] @ weights[5::32])


def test_the_sample_of_format_3_opens_with_its_paired_gap():
    stored = load_result(STORED / "format-3")
    value, low, high = stored.gap_db("with an image", "perfect", 1e-2)
    assert 0 < low < value < high < low + 0.2
