"""The command line against the bare link, on a run of about a minute, start-up included."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from speed import FRAME, tuned
from timing import Case, rates

FLAGS = "--channel itu-va --speed-kmh 200 --tx-iqi severe --rx-iqi severe --domain frequency"


def bare_rate(case: Case) -> float:
    """Frames a second."""
    return float(np.mean(rates({"": case}, rounds=10, seconds=1)[""])) * 1e6 / FRAME


def command(snr_db: str, frames: int, receiver: str = "wl") -> tuple[float, float]:
    """Seconds to the first saved result, and to the end."""
    with tempfile.TemporaryDirectory() as out:
        flags = [*FLAGS.split(), "--snr-db", snr_db, "--frames", str(frames), "--out", out]
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        call = [sys.executable, "-m", "iqi_sionna", "ber", "--receiver", receiver, *flags]
        with subprocess.Popen(call, stdout=quiet, stderr=quiet) as process:
            while process.poll() is None and not Path(out, "run.json").exists():
                time.sleep(0.05)
            first = time.perf_counter() - start
        if process.returncode:
            raise SystemExit(f"failed: {' '.join(call)}")
        return first, time.perf_counter() - start


if __name__ == "__main__":
    bare = Case(partial(tuned("wl", "itu-va"), 48, snr_db=30.0), 48 * FRAME)
    for snr_db, points, work in (("30", 1, 60), ("0:5:40", 9, 110)):
        before = bare_rate(bare)
        frames = int(work * before / points)
        first, total = command(snr_db, frames)
        share = points * frames / total / np.mean([before, bare_rate(bare)])
        print(
            f"{points} SNR points: first result after {first:.1f} s, done after {total:.0f} s, "
            f"at {share:.0%} of the bare link's rate"
        )
