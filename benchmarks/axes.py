"""What an axis costs beside its frames: a small run along each, against one along the SNR."""

import subprocess
import sys
import tempfile
import time
from os import environ

import numpy as np

ROUNDS = 3
LINK = "--receiver wl --channel itu-va --blocks 20 --warmup-blocks 50 --frames 32"
MOVING = "--snr-db 20 --speed-kmh 100"
# The first of each group is its yardstick.
GROUPS = (
    {
        "100 SNRs": "--snr-db 0:0.3:29.7 --speed-kmh 100 --irr-db 20",
        "100 devices": f"{MOVING} --tx-spread 0.5,3 --rx-spread 0.5,3 --device 0:1:99",
        "10 by 10 map": f"{MOVING} --rx-gain-db 0:0.2:1.8 --rx-phase-deg 0:1:9",
    },
    {
        "20 SNRs": "--snr-db 0:1:19 --speed-kmh 100 --irr-db 20",
        "20 IRRs": f"{MOVING} --irr-db 11:1:30",
        "20 values of forgetting": f"{MOVING} --irr-db 20 --forgetting 0.6:0.02:0.98",
        "20 speeds": "--snr-db 20 --irr-db 20 --speed-kmh 20:20:400",
    },
    {
        "20 SNRs, time domain": "--snr-db 0:1:19 --speed-kmh 100 --cfo-hz 100 --domain time",
        "20 carrier offsets": f"{MOVING} --cfo-hz 100:100:2000",
    },
)


def seconds(flags: str) -> float:
    """Of the whole command, with no compiled code in its cache."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "iqi_sionna", "ber", "--out", folder]
        start = time.perf_counter()
        subprocess.run(
            [*command, *f"{LINK} {flags}".split()],
            env={**environ, "IQI_SIONNA_CACHE": "off"},
            check=True,
            capture_output=True,
        )
        return time.perf_counter() - start


if __name__ == "__main__":
    for group in GROUPS:
        times = np.array([[*map(seconds, group.values())] for _ in range(ROUNDS)])
        for name, own, ratios in zip(group, times.T, (times / times[:, :1]).T, strict=True):
            print(f"{name:24} {np.median(own):5.1f} s, {np.median(ratios):.2f} times", flush=True)
