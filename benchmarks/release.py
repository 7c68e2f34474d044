"""This checkout against an earlier commit, in turns: on the command line, and in `sweep`.

Each run is a fresh process without the cache of compiled code. It needs a clone, for `git archive`.
With `--python`, this checkout runs in another environment, such as PyTorch's. That keeps its cache,
which a first run fills, as compiling would otherwise fall within the time that is measured.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from iqi_sionna.simulation import Experiment, load_result
from iqi_sionna.spec.footprint import footprint

ROOT = Path(__file__).parents[1]
LINK = {"receiver": "wl", "channel": "itu-va", "speed_kmh": 200, "snr_db": 30}
LINK |= {"tx_iqi": "severe", "rx_iqi": "severe", "domain": "frequency"}
CODED = {"receiver": "coherent-wl", "modulation": "64qam", "coderate": 0.5, "snr_db": 15}
# What each case changes, and the frames that take a few seconds.
CASES: dict[str, tuple[dict[str, Any], int]] = {
    "wl": ({}, 24_000),
    "pb": ({"receiver": "pb"}, 4_800),
    "pair": ({"receiver": "pair"}, 14_400),
    "tdl-c": ({"channel": "tdl-c"}, 12_000),
    "coded": (CODED, 1_920),
    "antennas": ({"rx_antennas": 4, "modulation": "8psk"}, 6_000),
    "wide": ({"numerology": "lte-20mhz"}, 1_200),
    "time": ({"domain": "time"}, 9_600),
    "sync": ({"domain": "time", "sync": "blind", "cfo_hz": 2000}, 4_800),
    "smoother": ({"receiver": "pair-smoother"}, 9_600),
    "motion": ({"domain": None}, 19_200),
}
# It uses only what the earlier commits have too.
SWEEP = """
import json, sys, time
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import sweep

given, counted = json.loads(sys.argv[1]), []
name, speed, antennas = given.pop("channel"), given.pop("speed_kmh"), given.pop("rx_antennas", 1)
given["channel_model"] = make_channel(name, speed, num_rx_ant=antennas)
given["constellation"] = given.pop("modulation", "qpsk")
if "numerology" in given:
    given["resource_grid"] = make_resource_grid(numerology=given.pop("numerology"))
stop = {"snr_db": given.pop("snr_db"), "frames": given.pop("frames")}
link = (CoherentLink if "coherent" in given["receiver"] else DifferentialLink)(**given)
sweep(link, progress=lambda result: counted.append((time.time(), result.points[0].frames)), **stop)
print(json.dumps([each for each in counted if each[1]]))
"""


class Timing(NamedTuple):
    seconds_to_first: float
    frames_a_second: float

    @classmethod
    def of(cls, start: float, counted: list[tuple[float, int]]) -> "Timing":
        (first, early), (last, frames) = counted[0], counted[-1]
        return cls(first - start, (frames - early) / (last - first))


def in_sweep(python: str, settings: dict[str, Any]) -> Timing:
    start, call = time.time(), [python, "-c", SWEEP, json.dumps(settings)]
    return Timing.of(start, json.loads(subprocess.check_output(call, stderr=subprocess.DEVNULL)))


def on_command_line(python: str, settings: dict[str, Any]) -> Timing:
    with tempfile.TemporaryDirectory() as out:
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
        call = [python, "-m", "iqi_sionna", "ber", *flags, "--out", out]
        start, quiet, saved = time.time(), subprocess.DEVNULL, Path(out, "run.json")

        def counted() -> tuple[float, int]:
            return saved.stat().st_mtime, load_result(out).points[0].frames

        with subprocess.Popen(call, stdout=quiet, stderr=quiet) as process:
            while process.poll() is None and not saved.exists():
                time.sleep(0.05)
            first = counted()
        if process.returncode:
            raise SystemExit(f"failed: {' '.join(call)}")
        return Timing.of(start, [first, counted()])


def timed(run: Any, source: str, python: str | None, when: str = "auto") -> Timing:
    cache = {"IQI_SIONNA_CACHE": "" if python else "off", "IQI_SIONNA_COMPILE": when}
    os.environ.update(PYTHONPATH=source, **cache)
    return run(python or sys.executable)


def spread(ratios: Any) -> str:
    return f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"


WAYS = {"command": on_command_line, "sweep": in_sweep}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="a361d01")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--python", type=os.path.abspath)
    parser.add_argument("--frames", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier, tempfile.TemporaryDirectory() as empty:
        archive = subprocess.check_output(["git", "archive", arguments.against], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        os.chdir(empty)
        for name in arguments.cases:
            changes, frames = CASES[name]
            settings = {key: x for key, x in (LINK | changes).items() if x is not None}
            (point,) = Experiment(link=settings).plan()
            elements = footprint(point.settings.link()).elements
            for way in arguments.ways:
                run = partial(WAYS[way], settings=settings | {"frames": arguments.frames or frames})
                sides = (earlier, None), (str(ROOT), arguments.python)
                if arguments.python:
                    timed(partial(run, settings=settings | {"frames": 640}), *sides[1], "always")
                timings = [timed(run, *side) for side in sides * arguments.rounds]
                (first_then, then), (first, now) = (np.transpose(timings[i::2]) for i in (0, 1))
                print(
                    f"{name}, {way}: {np.median(now) * elements / 1e6:.0f} million resource "
                    f"elements a second, {spread(now / then)} times as fast; the first result "
                    f"after {np.median(first):.1f} s, {spread(first / first_then)} of the time",
                    flush=True,
                )
