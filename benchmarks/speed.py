"""The tuned links against the plain link and Sionna's `AWGN`, and the cost of each stage.

It runs on either backend, and unchanged on a GPU, where larger `--batch-sizes` are faster.
"""

import argparse
import os
import warnings
from functools import partial
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.channel.tr38901 import TDL
from timing import Case, rates

from iqi_sionna import Imbalance
from iqi_sionna.backend import TENSORFLOW, backend_name, batch_scale
from iqi_sionna.backend.devices import inspect_machine
from iqi_sionna.backend.stream import batch_key
from iqi_sionna.backend.tensors import constant, to_numpy
from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink, make_resource_grid

if backend_name() == TENSORFLOW:
    from plain_link import MODES, PlainLink
else:
    from plain_link_torch import MODES, PlainLink

SEVERE = Imbalance.preset("severe")
GRID = make_resource_grid(201)
FRAME = 402 * 64
NO = constant(1e-3, "float32")
SIONNAS_TDL = TDL("A", 300e-9, 2.5e9, min_speed=200 / 3.6, num_tx_ant=2)
SLOW_PATHS: dict[str, dict[str, Any]] = {
    "coded": {"coderate": 0.5},
    "time domain": {"domain": "time"},
    "default domain": {"domain": "auto"},
    "exact delays": {"domain": "auto", "rx_impairments": [lambda y: y]},
}


def tuned(receiver: str, channel: str, **more: Any) -> DifferentialLink:
    """QPSK at 200 km/h with severe imbalance, by default in the plain link's domain."""
    model, more = make_channel(channel, 200), {"domain": "frequency"} | more
    return DifferentialLink(
        receiver, tx_iqi=SEVERE, rx_iqi=SEVERE, channel_model=model, resource_grid=GRID, **more
    )


def fastest(name: str, candidates: dict[str, Case]) -> Case:
    """Every rival gets its best batch size and graph mode."""
    trial = rates(candidates, rounds=3)
    best = max(trial, key=lambda setting: np.median(trial[setting]))
    outputs = candidates[best].call()
    ber = (
        f", BER {to_numpy(outputs[0] != outputs[1]).mean():.1e}"
        if isinstance(outputs, tuple)
        else ""
    )
    print(f"{name}: best with {best}{ber}", flush=True)
    return candidates[best]


def in_each_mode(function: Any, inputs: dict[int, Any]) -> dict[str, Case]:
    """`function(input, no)` in each of the backend's modes, for each batch size."""
    return {
        f"batch {size}, {mode}": Case(partial(wrap(function), first, NO), size * FRAME)
        for size, first in inputs.items()
        for mode, wrap in MODES.items()
    }


def slow_paths(sizes: list[int]) -> dict[str, dict[str, Case]]:
    """The `wl` link with each option, and within a user's graph if the backend has those."""
    candidates = {}
    for name, more in SLOW_PATHS.items():
        link = tuned("wl", "itu-va", **more)
        candidates[name] = {
            f"batch {size}": Case(partial(link, size, snr_db=15.0), size * FRAME) for size in sizes
        }
    if backend_name() == TENSORFLOW:
        in_graph = partial(tuned("wl", "itu-va"), snr_db=30.0)
        candidates["in a graph"] = in_each_mode(lambda n, _: in_graph(n), {n: n for n in sizes})
    return candidates


def compare(sizes: list[int], rounds: int, with_options: bool) -> None:
    """Print each rate, and the ratios between them."""
    grids = {size: constant(np.zeros([size, FRAME]), "complex64") for size in sizes}
    candidates = {"AWGN": in_each_mode(AWGN().__call__, grids)}
    for channel in ("itu-va", "tdl-a"):
        model = SIONNAS_TDL if channel == "tdl-a" else make_channel(channel, 200)
        plain = PlainLink(GRID, model, SEVERE, warmup_blocks=100)
        candidates[f"plain {channel}"] = in_each_mode(plain.__call__, {n: n for n in sizes})
    for receiver, channel in (("wl", "itu-va"), ("wl", "tdl-a"), ("pair", "itu-va")):
        link = tuned(receiver, channel)
        candidates[f"{receiver} {channel}"] = {
            f"batch {size}": Case(partial(link, size, snr_db=30.0), size * FRAME) for size in sizes
        }
    options = slow_paths(sizes) if with_options else {}
    candidates |= options
    measured = rates({name: fastest(name, each) for name, each in candidates.items()}, rounds)
    print("\nMillion resource elements a second")
    for name, values in measured.items():
        print(f"  {name:14}{np.median(values):8.2f}")
    print("\nRatios: the median over rounds, and the quartiles")
    for ours, other in (
        ("wl itu-va", "plain itu-va"),
        ("wl itu-va", "AWGN"),
        ("wl tdl-a", "plain tdl-a"),
        ("pair itu-va", "wl itu-va"),
        *(("wl itu-va", name) for name in options),
    ):
        low, median, high = np.percentile(measured[ours] / measured[other], [25, 50, 75])
        print(f"  {ours:12}/ {other:14}{median:6.2f}  ({low:.2f} to {high:.2f})")


def profile(size: int, rounds: int) -> None:
    """Print the time of each stage of the `wl` link, as `run` and `sweep` have them."""
    pipeline, key, cases = tuned("wl", "itu-va").pipeline, batch_key(1, 0), {}

    def stage(name: str, *inputs: Any) -> Any:
        cases[name] = Case(partial(getattr(pipeline, name).run, *inputs), size * FRAME)
        return cases[name].call()

    draw = stage("draw", size, None, key)
    y = stage("receive", stage("transmit", draw.bits, draw.channel, key), draw.noise, NO, key)
    stage("score", draw.bits, stage("detect", y, NO))
    times = {name: 1e3 / np.median(values) for name, values in rates(cases, rounds).items()}
    print(f"\nStages at batch {size}: ns for each resource element, and share")
    for name, value in times.items():
        print(f"  {name:36}{value:6.1f}{value / sum(times.values()):6.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--batch-sizes", type=int, nargs="+", default=[16, 96] if batch_scale() == 1 else [128, 512]
    )
    parser.add_argument("--without-options", action="store_true")
    parser.add_argument("--rounds", type=int, default=15)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    # PyTorch would compile in the middle of the timing.
    os.environ.setdefault("IQI_SIONNA_COMPILE", "always")
    config.seed = 1
    print(inspect_machine("auto"))
    compare(arguments.batch_sizes, arguments.rounds, not arguments.without_options)
    profile(arguments.batch_sizes[0], arguments.rounds)
