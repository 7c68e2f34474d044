"""How often paired gaps and ratios hold the true value, and how wide they are against their spread.

Runs are drawn from a large pool of frames, whose own figures stand for the truth.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.simulation import Experiment, Point
from iqi_sionna.simulation.counting.counter import Counter
from iqi_sionna.simulation.planning.experiment_plans import plan_point
from iqi_sionna.simulation.results import paired
from iqi_sionna.simulation.results.points import ErrorCounts
from iqi_sionna.theory import OutOfRangeError

POOL, BATCH_SIZE, TRIALS = 40_000, 250, 300
SHORT = {"blocks": 10, "warmup_blocks": 0}
SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}
# The link, the two curves, the SNRs, and the metric with its target.
CASES: dict[str, tuple[Any, ...]] = {
    "a small loss": (SHORT, [{"rx_irr_db": 28}, {}], "14:2:20", "ber", 4e-3),
    "coherent, nearly flat": (
        SHORT | {"channel": "epa"},
        [{}, {"receiver": "coherent"}],
        "8:3:20",
        "ber",
        1e-2,
    ),
    "two memories of wl": (
        {"blocks": 10, "warmup_blocks": 30, "receiver": "wl", "fft_size": 32, **SEVERE},
        [{"forgetting": 0.6}, {"forgetting": 0.9}],
        "14:2:22",
        "ber",
        6e-3,
    ),
    "BLER": (SHORT, [{"rx_irr_db": 28}, {}], "20:2:28", "bler", 0.05),
    "deep fades": (
        SHORT | {"sampling": "deep-fades"},
        [{"tx_irr_db": 18}, {}],
        "36:2:44",
        "ber",
        2e-7,
    ),
}

# For each curve, its points, and their counts as `[point, row, frame]`.
Pool = list[tuple[list[Point], NDArray[Any]]]


def pool(link: dict[str, Any], curves: list[dict[str, Any]], snrs: str) -> Pool:
    study, counter = Experiment(link=link, curve=curves, sweep={"snr_db": snrs}), Counter()
    plans = [plan_point(each.settings, each.label, each.x) for each in study.plan()]
    for number, plan in enumerate(plans):
        counter.prepare(number, plan.job, BATCH_SIZE)
        plan.point.info = counter.info(number)
    batches = range(POOL // BATCH_SIZE)
    counts = np.concatenate(
        [counter.count(1, x, BATCH_SIZE, range(len(plans))) for x in batches], 2
    )
    points, half = [plan.point for plan in plans], len(plans) // 2
    return [(points[:half], counts[:half]), (points[half:], counts[half:])]


def figures(curves: Pool, frames: Any, metric: str, target: float) -> Iterator[Any]:
    """The gap, and the ratio at the middle SNR, on these frames of each curve."""
    first, second = (
        [
            point.model_copy(update={"tally": ErrorCounts().plus(own[:, chosen])})
            for point, own in zip(points, counts, strict=True)
        ]
        for (points, counts), chosen in zip(curves, frames, strict=True)
    )
    try:
        yield paired.gap(first, second, target, metric)
    except OutOfRangeError:
        yield [np.nan] * 3
    yield np.log(paired.ratio(first[len(first) // 2], second[len(first) // 2], metric))


def report(name: str, curves: Pool, metric: str, target: float) -> None:
    rng = np.random.default_rng(0)
    true = np.array([*figures(curves, [slice(None)] * 2, metric, target)])[:, 0]
    assert np.isfinite(true).all(), "the pool's curves must cross the target"
    for count, kind in itertools.product((48, 256, 2048), ("shared", "unequal", "unshared")):
        trials = []
        for _ in range(TRIALS):
            drawn = rng.integers(curves[0][1].shape[2], size=3 * count)
            other = {"shared": drawn[:count], "unequal": drawn, "unshared": drawn[-count:]}[kind]
            trials.append([*figures(curves, [drawn[:count], other], metric, target)])
        cells = []
        for truth, (value, low, high) in zip(true, np.transpose(trials, (1, 2, 0)), strict=True):
            seen = np.isfinite(value)
            covers = np.mean((low <= truth)[seen] & (truth <= high)[seen])
            spread = np.ptp(np.percentile(value[seen], [2.5, 97.5]))
            cells.append(
                f"covers {covers:4.0%}, width {np.median((high - low)[seen]) / spread:5.2f}"
            )
        print(f"{name:22}{count:5} {kind:9} gap {cells[0]}   ratio {cells[1]}", flush=True)


if __name__ == "__main__":
    for name, (link, curves, snrs, metric, target) in CASES.items():
        with np.errstate(all="ignore"):
            report(name, pool(link, curves, snrs), metric, target)
