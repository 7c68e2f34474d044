"""Holds every receiver to a reference BER on the user's own device, and a seed to its counts."""

import csv
import math
from collections.abc import Callable
from importlib import resources as package_files
from typing import Any, NamedTuple

from iqi_sionna._support.limits import MAX_FRAMES
from iqi_sionna._support.warnings import recorded
from iqi_sionna.simulation.experiment.experiment import Experiment
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.planning.experiment_plans import plan_all
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.results.result import Result
from iqi_sionna.simulation.rounds import Progress, count_points
from iqi_sionna.simulation.store.folder import RunFolder

REFERENCE_FILE = "self_check.csv"
LINK = {"channel": "itu-va", "speed_kmh": 200, "snr_db": 15, "domain": "frequency"}
_SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}
# The last four run kernels that the others do not: the other domains', and the LDPC decoder's.
CASES: dict[str, dict[str, Any]] = {
    "differential": {"receiver": "differential"},
    "wl": {"receiver": "wl", **_SEVERE},
    "pb": {"receiver": "pb", "startup_blocks": 50, **_SEVERE},
    "rx-only": {"receiver": "rx-only", "rx_iqi": "severe"},
    "pair": {"receiver": "pair", **_SEVERE},
    "pair-smoother": {"receiver": "pair-smoother", "blocks": 24, "warmup_blocks": 0, **_SEVERE},
    "genie": {"receiver": "genie", **_SEVERE},
    "coherent": {"receiver": "coherent"},
    "coherent-ls": {"receiver": "coherent-ls", "pilot_spacing": 8},
    "coherent-wl": {"receiver": "coherent-wl", **_SEVERE},
    "default domain": {"domain": "auto", "blocks": 30, "warmup_blocks": 0},
    "late paths": {"domain": "auto", "channel": "etu", "blocks": 30, "warmup_blocks": 0},
    "time domain": {"domain": "time", "blocks": 30, "warmup_blocks": 0},
    "coded": {"coderate": 0.75, "snr_db": 6, "blocks": 16, "warmup_blocks": 0},
}
# More frames find a smaller error, and take longer. These find a loss of 0.5 dB.
FRAMES = 1200
# A sound device strays further in one case of 15,000.
STANDARD_ERRORS = 4
# A GPU may add in another order each time, and so round a rare decision differently. A repeat may
# be off by this many standard errors there. More would let other frames pass for the same.
GPU_REPEAT_ERRORS = 0.1
# `speeds` times each case for this long. Longer gives a steadier rate.
SECONDS = 3
_SYNC = {"receiver": "wl", "cfo_hz": 25e3, "linewidth_hz": 100, "sync": "blind", **_SEVERE}


class Finding(NamedTuple):
    """One case of the check."""

    name: str
    ber: float
    reference: float
    # By how much, relative to the reference, chance may move the BER.
    tolerance: float
    repeats: bool
    # Resource elements a second, of one worker.
    rate: float

    @property
    def matches(self) -> bool:
        return abs(self.ber / self.reference - 1) <= self.tolerance

    @property
    def passes(self) -> bool:
        return self.matches and self.repeats


def references() -> dict[str, dict[str, str]]:
    """Return each case's `ber`, and over that its `standard_error` and one frame's `spread`."""
    text = package_files.files(__package__).joinpath(REFERENCE_FILE).read_text()
    return {row["case"]: row for row in csv.DictReader(text.splitlines())}


def experiment(frames: int, seed: int, **more: dict[str, Any]) -> Experiment:
    """Return the experiment of all cases, and of any `more`."""
    curves = [{"label": name, **settings} for name, settings in (CASES | more).items()]
    return Experiment(link=LINK, curve=curves, stop=Stop(frames=frames), seed=seed)


def _plans(study: Experiment, copies: int = 1) -> list[PointPlan]:
    plans = plan_all(study.plan() * copies)
    # A group of its own gives each case its own timing, and each repeat its own tasks.
    for plan in plans:
        plan.frames_key = plan.number
    return plans


def _run(
    study: Experiment, plans: list[PointPlan], resources: Resources, progress: Progress
) -> Result:
    result = Result(axis=study.axis, seed=study.seed, stop=study.stop)
    with recorded(mute=True):
        return count_points(result, plans, RunFolder(None), resources, progress)


def check(resources: Resources, progress: Progress = None) -> tuple[list[Finding], Result]:
    """Run each case twice from one seed."""
    study = experiment(FRAMES, seed=1)
    plans = _plans(study, copies=2)
    result = _run(study, plans, resources, progress)
    table, findings, is_gpu = references(), [], str(result.device).startswith("GPU")
    for plan, repeat in zip(plans, plans[len(plans) // 2 :], strict=False):
        point = plan.point
        row = table[point.label]
        # The spread is the reference's own, since a faulty device's could excuse any BER.
        chance = math.hypot(float(row["standard_error"]), float(row["spread"]) / FRAMES**0.5)
        is_close = math.isclose(
            point.ber.value, repeat.point.ber.value, rel_tol=GPU_REPEAT_ERRORS * chance
        )
        findings.append(
            Finding(
                name=point.label,
                ber=point.ber.value,
                reference=float(row["ber"]),
                tolerance=STANDARD_ERRORS * chance,
                repeats=is_close if is_gpu else point.tally == repeat.point.tally,
                rate=plan.rate,
            )
        )
    return findings, result


def speeds(
    resources: Resources, progress: Callable[[Result], None]
) -> tuple[list[PointPlan], Result]:
    """Time each case, and one with sync."""
    study = experiment(MAX_FRAMES, seed=1, sync=_SYNC)
    plans = _plans(study)

    def stop_in_time(result: Result) -> None:
        for plan in plans:
            if plan.seconds >= SECONDS:
                plan.point.stopped = "frames"
        progress(result)

    return plans, _run(study, plans, resources, stop_in_time)
