"""From the command line: the coded link and the time domain, and a second run of a short command.

The rivals take turns. A rate is taken past start-up, from the frames in `run.json` as it grows.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import numpy as np

from iqi_sionna.simulation import load_result

LINK = "--channel itu-va --speed-kmh 200 --tx-iqi severe --rx-iqi severe --snr-db 15"
LINK += " --domain frequency"
PATHS = {
    "uncoded": ("", 9000),
    "coded": ("--coderate 0.5", 3000),
    "time domain": ("--domain time", 4000),
}
ROUNDS = 3


def command(flags: str, frames: int, cache: str) -> tuple[float, float]:
    """The seconds in all, and those of a frame after the first quarter."""
    with tempfile.TemporaryDirectory() as out:
        arguments = f"ber {LINK} {flags} --frames {frames}".split()
        call = [sys.executable, "-m", "iqi_sionna", *arguments, "--out", out]
        start, quiet, seen = time.perf_counter(), subprocess.DEVNULL, dict[int, float]()
        environment = {**os.environ, "IQI_SIONNA_CACHE": cache}
        with subprocess.Popen(call, stdout=quiet, stderr=quiet, env=environment) as process:
            while process.poll() is None:
                time.sleep(0.05)
                with suppress(ValueError):
                    seen.setdefault(load_result(out).points[0].frames, time.perf_counter())
        if process.returncode:
            raise SystemExit(f"failed: {' '.join(call)}")
    first, last = min(count for count in seen if count > frames / 4), max(seen)
    return time.perf_counter() - start, (seen[last] - seen[first]) / max(last - first, 1)


def report(name: str, ratios: list[float]) -> None:
    print(
        f"{name:36}{np.median(ratios):5.2f}  ({min(ratios):.2f} to {max(ratios):.2f})", flush=True
    )


if __name__ == "__main__":
    repeats = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = (command("--receiver wl,pair", 48, folder)[0] for _ in range(2))
        repeats.append(warm / cold)
    report("time of a second run / the first", repeats)
    with tempfile.TemporaryDirectory() as folder:
        rounds = [
            {
                name: command(f"--receiver wl {flags}", n, folder)[1]
                for name, (flags, n) in PATHS.items()
            }
            for _ in range(ROUNDS)
        ]
    for name in list(PATHS)[1:]:
        report(f"time of {name} / uncoded", [each[name] / each["uncoded"] for each in rounds])
