"""Peak memory and time of the command line, as frames get more, longer and heavier."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil

BUDGET_GB = 2
COMMON = (
    "--receiver wl --channel itu-va --speed-kmh 200 --tx-iqi severe --rx-iqi severe --snr-db 20"
)
CASES = {
    "start-up alone": "--frames 1",
    "base: 4,000 frames of 200 blocks": "--frames 4000",
    "ten times the frames": "--frames 40000",
    "ten times the frame length": "--frames 4000 --blocks 1900",
    "frames of 20,000 blocks": "--frames 20 --blocks 19900",
    "time domain, 1,000 blocks": "--frames 20 --blocks 900 --domain time",
    "the same with sync": "--frames 20 --blocks 900 --sync blind --linewidth-hz 100 --domain time",
    "the same with exact delays": "--frames 20 --blocks 900 --sync blind --linewidth-hz 100",
    "coded": "--frames 50 --coderate 0.5",
    "2,048 subcarriers, 4 antennas": "--frames 10 --fft-size 2048 --rx-antennas 4",
    "7 receivers": "--frames 50 --receiver differential,wl,pb,pair,genie,coherent-ls,coherent-wl",
    "CDL-C": "--frames 100 --channel cdl-c",
}


def measure(arguments: str) -> tuple[float, float]:
    """Peak resident memory of the command's largest process in GB, and seconds."""
    call = [sys.executable, "-m", "iqi_sionna", *arguments.split()]
    start, quiet, peak = time.perf_counter(), subprocess.DEVNULL, 0
    with psutil.Popen(call, stdout=quiet, stderr=quiet) as command:
        while command.poll() is None:
            with suppress(psutil.Error):
                processes = [command, *command.children(recursive=True)]
                peak = max(peak, *(each.memory_info().rss for each in processes))
            time.sleep(0.02)
    if command.returncode:
        raise SystemExit(f"failed: {' '.join(call)}")
    return peak / 1e9, time.perf_counter() - start


def measure_ber(flags: str) -> tuple[float, float]:
    """`measure` for a sweep."""
    with tempfile.TemporaryDirectory() as out:
        return measure(f"ber {COMMON} {flags} --memory-gb {BUDGET_GB} --out {out}")


if __name__ == "__main__":
    measured: list[tuple[float, float]] = []
    for name, flags in CASES.items():
        measured.append(peak_and_time := measure_ber(flags))
        line = f"{name:34}{peak_and_time[0]:6.2f} GB{peak_and_time[1]:6.0f} s"
        if name.startswith("ten times"):
            (_, start_up), (base_peak, base_time) = measured[:2]
            work = (peak_and_time[1] - start_up) / (base_time - start_up)
            line += (
                f"   {peak_and_time[0] / base_peak:.2f} x memory, {work:.1f} x time past start-up"
            )
        print(line, flush=True)
    if max(peak for peak, _ in measured) > BUDGET_GB:
        raise SystemExit(f"a run has passed its budget of {BUDGET_GB} GB")
