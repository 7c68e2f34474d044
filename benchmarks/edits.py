"""What an edit in a notebook costs: a cell that builds a link and runs it, over its first time.

Each way of running has a fresh process, which has loaded the package before the clock starts.
"""

import subprocess
import sys
import time
import warnings
from typing import Any

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import sweep

GRID = make_resource_grid()
WAYS = {
    "sweep": lambda link: sweep(link, snr_db=[10, 20, 30], frames=96),
    "call": lambda link: link(96, snr_db=20.0),
}


def edits() -> dict[str, dict[str, Any]]:
    return {
        "the first time": {},
        "the same again": {},
        "another mixer": {"tx_iqi": Imbalance.from_db(0.7, 4)},
        "another `forgetting`": {"receiver_options": {"forgetting": 0.9}},
        "another speed": {"speed_kmh": 120},
        "a speed that needs more draws": {"speed_kmh": 300},
        "a custom receiver": {"receiver": DifferentialDetector(GRID), "warmup_blocks": 100},
    }


def cell(way: str, receiver: Any = "wl", speed_kmh: float = 200, **changes: Any) -> float:
    start, arguments = time.perf_counter(), {"tx_iqi": "severe", "rx_iqi": "severe", **changes}
    channel = make_channel("itu-va", speed_kmh)
    WAYS[way](DifferentialLink(receiver, channel_model=channel, resource_grid=GRID, **arguments))
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if len(sys.argv) == 1:
        for way in WAYS:
            subprocess.run([sys.executable, __file__, way], check=True, stderr=subprocess.DEVNULL)
    else:
        seconds = {name: cell(sys.argv[1], **changes) for name, changes in edits().items()}
        for name, taken in seconds.items():
            share = taken / seconds["the first time"]
            print(f"{sys.argv[1]}, {name}: {taken:.2f} s, {share:.0%} of the first time")
