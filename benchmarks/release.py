"""This checkout against an earlier commit, in turns: the command line, and `sweep`.

Each run is a fresh process without the cache of compiled code. It needs a clone, for `git archive`.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from command_line import command

ROOT = Path(__file__).parents[1]
SWEEP = """
import time
from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import sweep

shared = {"tx_iqi": "severe", "rx_iqi": "severe", "domain": "frequency"}
link, times = DifferentialLink("wl", channel_model=make_channel("itu-va", 200), **shared), []

def note(result):
    times.extend([time.time()] * any(point.frames for point in result.points))

sweep(link, snr_db="0:5:40", frames=1200, progress=note)
print(times[0], time.time())
"""


def swept() -> tuple[float, float]:
    """Seconds to the first counts, and to the end."""
    start = time.time()
    output = subprocess.check_output([sys.executable, "-c", SWEEP], stderr=subprocess.DEVNULL)
    first, end = map(float, output.split())
    return first - start, end - start


CASES = {
    "wl": partial(command, "30", 15_000, "wl"),
    "pair": partial(command, "30", 8_000, "pair"),
    "sweep": swept,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="106858e")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as empty:
        archive = subprocess.check_output(["git", "archive", arguments.against], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        os.chdir(empty)
        for name in arguments.cases:
            seconds = []
            for source in (earlier, str(ROOT)) * arguments.rounds:
                os.environ.update(PYTHONPATH=source, IQI_SIONNA_CACHE="off")
                first, end = CASES[name]()
                seconds.append([first, end - first, end])
            then, now = np.array(seconds[::2]), np.array(seconds[1::2])
            for i, part in enumerate(("to the first result", "from there on", "in all")):
                ratios = then[:, i] / now[:, i]
                print(
                    f"{name}, {part}: {np.median(now[:, i]):.1f} s, {np.median(ratios):.2f} times "
                    f"as fast ({ratios.min():.2f} to {ratios.max():.2f})",
                    flush=True,
                )
