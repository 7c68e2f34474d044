"""`correct` beside a flat corrector and gr-iqbal: image rejection, harm, and samples a second.

gr-iqbal is Debian's package of that name. GNURADIO_PYTHON names the Python that has it.
"""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from iqi_sionna import recordings
from iqi_sionna.recordings import measure
from tools.radio import SCENES, flat_correction, received, rejection_db, scene
from tools.radio_signals import KINDS, outcome, turned

PYTHON = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")
SEEDS, TRIALS, ROUNDS, SAMPLES = 9, 100, 5, 2**25
correct = partial(recordings.correct, overwrite=True)


def peer(period: int, passes: int) -> list[float]:
    """It estimates anew after each `period` samples."""
    script = Path(__file__).with_name("gr_iqbal.py")
    call = [PYTHON, str(script), "in.cf32", "out.cf32", str(period), str(passes)]
    return [float(x) for x in subprocess.check_output(call).split()[-2:]]


def timed(call: Callable[[], Any]) -> list[float]:
    start, cpu = time.perf_counter(), time.process_time()
    call()
    return [time.perf_counter() - start, time.process_time() - cpu]


def rejections(name: str, seed: int, has_peer: bool) -> list[float]:
    x = scene(name, seed)
    (z := received(x)).astype("<c8").tofile("in.cf32")
    outputs = [z, flat_correction(z), np.fromfile(correct("in.cf32", "out.cf32"), "<c8")]
    if has_peer:
        # Its best case: it has settled on this very recording before the pass that counts.
        peer(period=4096, passes=5)
        outputs.append(np.fromfile("out.cf32", "<c8"))
    return [rejection_db(x, y) for y in outputs]


def main() -> None:
    check = [PYTHON, "-c", "from gnuradio import iqbalance"]
    has_peer = Path(PYTHON).exists() and not subprocess.run(check, capture_output=True).returncode
    print(f"Rejection in dB: the median of {SEEDS} seeds, and the worst")
    names = ["as recorded", "flat", "correct", "gr-iqbal" if has_peer else "(no gr-iqbal)"]
    print(" " * 16 + "".join(f"{name:>16}" for name in names))
    for name in SCENES:
        columns = np.transpose([rejections(name, seed, has_peer) for seed in range(SEEDS)])
        print(f"{name:16}" + "".join(f"{np.median(x):9.1f} ({min(x):4.1f})" for x in columns))
    print(f"\nOf {TRIALS} trials: 3 dB better, warned or refused, and worse without a warning")
    for kind in KINDS:
        changes = np.array([outcome(kind, 1000 + seed, 2**18) for seed in range(TRIALS)], float)
        counts = changes < -3, np.isnan(changes), changes > 0.1
        print(f"{kind:16}" + "".join(f"{np.sum(each):6}" for each in counts))
    z = received(scene("three channels")).astype("<c8")
    np.tile(z, SAMPLES // len(z)).tofile("in.cf32")
    np.tile(turned(z, 1 / 64).astype("<c8"), SAMPLES // len(z)).tofile("shifted.cf32")
    np.tile(z + np.complex64(0.05), SAMPLES // len(z)).tofile("dc.cf32")
    mixer, with_dc = (measure(name, count=len(z)) for name in ("in.cf32", "dc.cf32"))
    cases = {
        "correct": lambda: timed(lambda: correct("in.cf32", "out.cf32")),
        "correct --using": lambda: timed(lambda: correct("dc.cf32", "out.cf32", using=with_dc)),
        "correct --using, with its own DC": lambda: timed(
            lambda: correct("in.cf32", "out.cf32", using=mixer)
        ),
        "correct, in a shifted band": lambda: timed(lambda: correct("shifted.cf32", "out.cf32")),
    }
    if has_peer:
        cases["gr-iqbal, estimating on all samples"] = lambda: peer(4096, 1)
        cases["gr-iqbal, once in a million samples"] = lambda: peer(10**6, 1)
    seconds = np.median([[case() for case in cases.values()] for _ in range(ROUNDS)], axis=0)
    print(f"\nMillion samples a second, file to file, and for each CPU second: median of {ROUNDS}")
    for name, (wall, cpu) in zip(cases, SAMPLES / 1e6 / seconds, strict=True):
        print(f"{name:38}{wall:7.1f}{cpu:7.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
