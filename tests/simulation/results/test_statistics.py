import runpy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import erfc
from sionna.phy import config
from support import ROOT, complex_normal

from iqi_sionna import theory
from iqi_sionna.links import CoherentLink
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES
from iqi_sionna.simulation import sweep
from iqi_sionna.simulation.counting.link_info import link_info
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.results.statistics import Errors

STUDY = runpy.run_path(str(ROOT / "tools" / "interval_coverage.py"))


@given(st.lists(st.integers(0, 1000), min_size=2, max_size=60), st.integers(1, 59))
def test_counts_add_in_pieces_and_the_interval_holds_the_value(counts, cut):
    counts, cut = np.array(counts), min(cut, len(counts) - 1)
    whole = Errors().plus(counts)
    assert Errors().plus(counts[:cut]).plus(counts[cut:]) == whole
    value, low, high = whole.rate(len(counts), 1000, 20)
    assert 0 <= low <= value <= high <= 1
    assert high > low


def test_clustered_errors_widen_the_interval():
    spread, clustered = np.full(1000, 5), np.repeat([500, 0], [10, 990])
    narrow, wide = (Errors().plus(x).rate(1000, 10_000, 1) for x in (spread, clustered))
    assert narrow.value == wide.value
    # Ten equal bursts are a Poisson count of ten, whose 95 % interval is about 4.8 to 18.
    assert (wide.low / wide.value, wide.high / wide.value) == pytest.approx((0.48, 1.78), abs=0.02)
    assert narrow.high < 1.01 * narrow.value


def test_no_errors_give_a_bound_in_frames_not_in_bits():
    assert Errors().rate(1000, 40, 40) == pytest.approx((0, 0, 3 / 1000), rel=0.01)


def frame_errors(rng, frames, snr_db, taps):
    """Coherent QPSK on 62 subcarriers for 100 blocks, given each frame's static channel."""
    h = np.fft.fft(complex_normal(rng, frames, 2, taps) / np.sqrt(taps), 64)[..., :62]
    ber = erfc(np.sqrt(np.sum(np.abs(h) ** 2, axis=1) * 10 ** (snr_db / 10) / 4)) / 2
    return rng.binomial(400, ber).sum(axis=1)


@pytest.mark.parametrize(
    ("snr_db", "taps", "stop"),
    [
        (5, 8, Stop()),
        (15, 8, Stop(precision=0.2)),
        (15, 8, Stop(frames=24)),
        (22, 8, Stop(precision=0.3)),
        (22, 8, Stop(frames=200)),
        (10, 1, Stop(precision=0.3)),
    ],
)
def test_intervals_cover_the_exact_ber_92_percent_of_the_time_without_being_wide(
    snr_db, taps, stop
):
    rng, runs = np.random.default_rng(snr_db), 1000
    pool = frame_errors(rng, 60_000, snr_db, taps)
    exact = theory.exact_ber(snr_db, 2, coherent=True)
    assert pool.mean() / 24_800 == pytest.approx(exact, rel=0.03)
    covered, ends = 0, []
    for _ in range(runs):
        errors, frames, width = Errors(), 0, np.inf
        while stop.reason(frames, width) == "unfinished":
            errors, frames = errors.plus(pool[rng.integers(len(pool), size=12)]), frames + 12
            value, low, high = errors.rate(frames, 24_800, 200)
            width = (high - low) / (2 * value) if value else np.inf
        covered += low <= pool.mean() / 24_800 <= high
        ends.append((value, high - low))
    values, widths = np.transpose(ends)
    assert covered / runs >= 0.92
    assert np.median(widths) < 2.5 * STUDY["narrowest"](values, pool.mean() / 24_800)


@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@pytest.mark.parametrize(
    "case",
    [
        {"channel": "tdl-a", "delay_spread_ns": 30},
        *(pytest.param({"channel": name}, marks=pytest.mark.long) for name in CHANNEL_NAMES),
    ],
    ids=lambda case: "-".join(map(str, case.values())),
)
def test_short_runs_cover_92_percent_of_the_time_on_every_named_channel(case):
    config.seed = 7
    link = Pipeline(Settings(receiver="coherent", snr_db=0, **case).link())
    pools = STUDY["computed_errors"](link, np.random.default_rng(7), frames=4000)
    info, checked = link_info(link.spec, link.draw, "snr_db", 0, 1), 0
    for snr_db, pool in zip(STUDY["SNRS_DB"], pools, strict=True):
        if np.count_nonzero(pool) < STUDY["ENOUGH"]:
            continue
        truth, checked = pool.mean() / info.bits_per_frame, checked + 1
        if case["channel"] == "tdl-a" and snr_db <= 18:
            assert truth == pytest.approx(theory.exact_ber(snr_db, 2, coherent=True), rel=0.2)
        for frames in (24, 48, 200):
            value, low, high, _ = STUDY["runs"](
                pool, Stop(frames=frames), info.bits_per_frame, info.burst
            )
            assert np.mean((low <= truth) & (truth <= high)) >= 0.92, (snr_db, frames)
            if snr_db <= 12 and frames == 200 and np.all(value):
                assert np.median(high - low) < 2 * STUDY["narrowest"](value, truth)
    assert checked >= 2


@pytest.mark.long
def test_whole_runs_of_a_link_cover_the_exact_ber_90_to_99_percent_of_the_time():
    link, snrs_db, runs = CoherentLink(num_blocks=20), np.array([5, 15]), 400
    exact, covered = theory.exact_ber(snrs_db, 2, coherent=True), np.zeros(2)
    for seed in range(runs):
        points = sweep(link, snr_db=list(snrs_db), seed=seed, precision=0.2, batch_size=12).points
        assert {point.stopped for point in points} == {"precision"}
        covered += [p.ber.low <= ber <= p.ber.high for p, ber in zip(points, exact, strict=True)]
    print("coverage:", covered / runs)
    assert np.all((covered >= 0.9 * runs) & (covered <= 0.99 * runs))


def test_the_manuals_example_follows_its_formulas():
    errors = np.array([0] * 90 + [10] * 8 + [60, 160])
    spread, worst = errors.var(ddof=1), 160 - 3
    variance = (stats.t.ppf(0.975, 99) / 1.96) ** 2 * 100 * spread
    unseen = worst + 4 * spread * np.sqrt(worst * 200) / (spread + 2 * 3**2)
    ends = [(0.025, 300, variance), (0.975, 300 + unseen / 2, variance + unseen**2 / 2)]
    totals = [stats.gamma.ppf(p, mean**2 / v, scale=v / mean) for p, mean, v in ends]
    assert np.round([unseen, *totals]).tolist() == [825, 62, 2303]
    found = Errors().plus(errors).rate(100, 24_800, 200)
    assert found == pytest.approx(np.array([300, *totals]) / 2_480_000, rel=1e-3)
