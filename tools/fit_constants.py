"""Checks the receivers' tuned constants, and with `--search` derives them again.

The searches that gave the shipped values were not kept, and their scenarios differed from these.
So this script tells how near those values are to a local optimum; it does not repeat their digits.

A group's objective is the mean over its scenarios and SNRs of the logarithm of a loss: the
cross-entropy of the LLRs for constants that shape LLRs, and the BER for those that track. Every
trial sees the same frames. Changes are printed in percent of the loss, so negative is better.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Literal, NamedTuple
from unittest.mock import patch

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel, GenerateOFDMChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna import Imbalance, layers
from iqi_sionna._support.run_time_values import key_of, values_as
from iqi_sionna.channels import make_channel
from iqi_sionna.layers.compensators import pb, pb_estimators, rls, wl
from iqi_sionna.layers.pair import band, decisions, meeting, paths, smoother, tie, turns
from iqi_sionna.layers.steps import soft_decisions
from iqi_sionna.links import make_resource_grid
from iqi_sionna.spec.receivers import RECEIVERS

Losses = NDArray[np.float64]
STEP = 1.25
# Guards against rounding and runaway. They are not tuned.
GUARDS = {"FLOOR", "SMALL", "NOISE_FLOOR", "REGULARISATION", "MAX_GAMMA_R_PART"}
COMPENSATORS = {
    "wl": (layers.WLCompensator, wl),
    "pb": (layers.PBCompensator, pb),
}
DETECTORS = {"pair": layers.PairDetector, "pair-smoother": layers.PairSmoother}
# The smoother gets short packets, so that the constants of its start and its turns show.
COUNTED_BLOCKS = dict.fromkeys(RECEIVERS, 100) | {"pair-smoother": 12}
# `pair` is counted early, so that its start-up constants show.
WARMUP_BLOCKS = {name: each.warmup_blocks for name, each in RECEIVERS.items()} | {"pair": 50}


class Constant(NamedTuple):
    module: ModuleType
    name: str

    def __str__(self) -> str:
        return f"{self.module.__name__.rpartition('.')[2]}.{self.name}"

    def moved(self, value: float, factor: float) -> float:
        """A memory moves by its time constant, which keeps it below 1."""
        is_memory = self.name.endswith(("MEMORY", "FORGETTING"))
        return max(1 - (1 - value) / factor, 0) if is_memory else value * factor


def tuned(*modules: ModuleType) -> list[Constant]:
    """The modules' numeric constants, apart from the guards and what `tie` only imports."""
    return [
        Constant(module, name)
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, float)
        and name[0] != "_"
        and name not in GUARDS
        and (module, name) != (tie, "MAX_MISFIT")
    ]


class Scenario(NamedTuple):
    """Vehicular A, or 8 equal taps at rest. `imbalance` is that of both ends."""

    receiver: str
    bits: int
    speed_kmh: float
    snrs_db: tuple[float, ...]
    imbalance: Literal["none", "moderate", "severe", "per antenna"] = "severe"
    antennas: int = 1


class Group(NamedTuple):
    loss: Literal["cross-entropy", "BER"]
    constants: list[Constant]
    scenarios: list[Scenario]


WL_LLRS = Scenario("wl", 2, 300, (3, 15, 30))
GROUPS = {
    "llr": Group(
        "cross-entropy",
        tuned(soft_decisions),
        [
            Scenario("differential", 2, 3, (3, 15, 30)),
            Scenario("differential", 3, 300, (3, 15), "moderate", antennas=4),
            Scenario("coherent", 3, 3, (3, 15, 30), "moderate"),
            WL_LLRS,
        ],
    ),
    "overfit": Group(
        "cross-entropy",
        tuned(wl, pb),
        [WL_LLRS, Scenario("pb", 2, 300, (3, 15, 30))],
    ),
    "pair-llr": Group(
        "cross-entropy",
        tuned(decisions),
        [Scenario("pair", 2, 300, (0, 10, 20)), Scenario("pair", 3, 0, (0, 10, 20))],
    ),
    "pair": Group(
        "BER",
        tuned(band, paths, tie),
        [
            Scenario("pair", 2, 0, (8, 15)),
            Scenario("pair", 3, 200, (15, 28)),
            Scenario("pair", 2, 500, (12, 25), "per antenna"),
            Scenario("pair", 3, 60, (12, 22), "none"),
        ],
    ),
    "pair-smoother": Group(
        "cross-entropy",
        tuned(meeting, turns, smoother),
        [
            Scenario("pair-smoother", 2, 200, (5, 15, 22)),
            Scenario("pair-smoother", 2, 0, (5, 15)),
            Scenario("pair-smoother", 3, 500, (15, 28), "per antenna"),
        ],
    ),
    "wl": Group("BER", tuned(rls), [Scenario("wl", 2, 0, (15, 25)), WL_LLRS]),
    "pb": Group(
        "BER",
        tuned(pb_estimators),
        [Scenario("pb", 2, 200, (10, 30)), Scenario("pb", 2, 0, (10, 20))],
    ),
}
SHIPPED = {each: getattr(*each) for group in GROUPS.values() for each in group.constants}
# Compiled code reads these in place of the constants, so a trial needs no new compilation.
VARIABLES = {each: tf.Variable(value, trainable=False) for each, value in SHIPPED.items()}


@contextmanager
def swapped(values: dict[Constant, float]) -> Iterator[None]:
    """Put the variables in the modules, with `values` in place of the shipped ones."""
    with ExitStack() as stack:
        for constant, variable in VARIABLES.items():
            variable.assign(values.get(constant, SHIPPED[constant]))
            stack.enter_context(patch.object(*constant, variable))
        stack.enter_context(patch.object(tie, "MAX_MISFIT", band.MAX_MISFIT))
        # `math.log` cannot take a variable.
        stack.enter_context(patch.object(soft_decisions, "math", tf.math))
        yield


def grid_of(receiver: str) -> ResourceGrid:
    first_data_block = int(receiver != "coherent")
    return make_resource_grid(first_data_block + WARMUP_BLOCKS[receiver] + COUNTED_BLOCKS[receiver])


@functools.cache
def make_receiver(name: str, bits: int) -> Callable[[tf.Tensor, tf.Tensor, float], tf.Tensor]:
    """`(y, h, no) -> LLRs`. Scenarios share it, as compiling takes longer than all their trials."""
    grid = grid_of(name)
    if name == "coherent":
        return layers.CoherentDetector(grid, bits)
    detector = DETECTORS.get(name, layers.DifferentialDetector)(grid, bits)
    if name not in COMPENSATORS:
        return lambda y, _, no: detector(y, no)
    kind, module = COMPENSATORS[name]
    compensator = kind(grid, bits)
    overfit = tf.Variable(0.0, trainable=False)

    def receive(y: tf.Tensor, _: tf.Tensor, no: float) -> tf.Tensor:
        # A compensator reads this constant when it is built, not when it is compiled.
        overfit.assign(module.OVERFIT_FACTOR * (1 - compensator.forgetting))
        with values_as([key_of(detector, "overfit")], [overfit]):
            return detector(compensator(y), no)

    return receive


@functools.lru_cache(4)
def draw(scenario: Scenario, frames: int, seed: int) -> tuple[NDArray, list[tuple]]:
    """The counted bits, and a receiver's inputs at each SNR."""
    receiver, num_bits, speed_kmh, snrs_db, imbalance, antennas = scenario
    tx = rx = imbalance
    if imbalance == "per antenna":
        tx, rx = ["severe", Imbalance.from_db(-1.5, 8)], "severe"
    grid = grid_of(receiver)
    is_coherent = receiver == "coherent"
    encoder = (layers.AlamoutiEncoder if is_coherent else layers.DifferentialAlamoutiEncoder)(grid)
    model = make_channel("itu-va" if speed_kmh else "rayleigh", speed_kmh, num_rx_ant=antennas)
    config.seed = seed
    bits = BinarySource()([frames, encoder.num_symbols * num_bits])
    x = layers.TxIQI(tx)(encoder(Mapper(constellation=layers.psk_constellation(num_bits))(bits)))
    # Frame by frame, as Sionna holds every path on every resource element at once.
    h = tf.concat([GenerateOFDMChannel(model, grid)(1) for _ in range(frames)], axis=0)
    variances = [10 ** (-snr_db / 10) for snr_db in snrs_db]
    inputs = [(layers.RxIQI(rx)(ApplyOFDMChannel()(x, h, no)), h, no) for no in variances]
    counted = COUNTED_BLOCKS[receiver] * 2 * grid.num_effective_subcarriers * num_bits
    return bits.numpy()[:, -counted:], inputs


def measure(group: Group, values: dict[Constant, float], frames: int, seed: int) -> Losses:
    """The loss for each bit, as `[scenario and SNR, frame]`."""
    rows = []
    for scenario in group.scenarios:
        receiver = make_receiver(scenario.receiver, scenario.bits)
        bits, inputs = draw(scenario, frames, seed)
        with swapped(values):
            outputs = [receiver(*each).numpy()[:, -bits.shape[1] :] for each in inputs]
        for llrs in outputs:
            against = llrs * (1 - 2 * bits)
            if group.loss == "BER":
                loss = against > 0
            else:
                loss = np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))
            # Half an error over all frames keeps the logarithm finite.
            rows.append(loss.mean(axis=1, dtype=float) + 0.5 / loss.size)
    return np.array(rows)


class Change(NamedTuple):
    """Of the objective, in percent, with twice its standard error over the frames."""

    percent: float
    margin: float

    @classmethod
    def between(cls, old: Losses, new: Losses) -> "Change":
        old_mean, new_mean = (x.mean(axis=1, keepdims=True) for x in (old, new))
        by_frame = np.mean(new / new_mean - old / old_mean, axis=0)
        error = by_frame.std(ddof=1) / np.sqrt(len(by_frame))
        return cls(100 * np.mean(np.log(new_mean / old_mean)), 200 * error)

    @property
    def is_gain(self) -> bool:
        return self.percent < -self.margin

    def __str__(self) -> str:
        return f"{self.percent:+.2f} ± {self.margin:.2f}{' *' * bool(self.is_gain)}"


def check(group: Group, frames: int, seed: int) -> None:
    """Print what moving each constant alone does to the objective."""
    shipped = measure(group, {}, frames, seed)
    print(f"Geometric mean of the {group.loss}: {np.exp(np.log(shipped.mean(1)).mean()):.4g}\n")
    print("| constant | value | lower, % | higher, % |\n|---|---|---|---|")
    for constant in group.constants:
        value = SHIPPED[constant]
        trials = ({constant: constant.moved(value, factor)} for factor in (1 / STEP, STEP))
        lower, higher = (Change.between(shipped, measure(group, x, frames, seed)) for x in trials)
        print(f"| {constant} | {value:g} | {lower} | {higher} |", flush=True)


def search(group: Group, frames: int, seed: int, rounds: int) -> None:
    """Move one constant at a time while that clearly helps, then judge on other frames."""
    values = {constant: SHIPPED[constant] for constant in group.constants}
    best = measure(group, values, frames, seed)
    for _ in range(rounds):
        before = values
        for constant in group.constants:
            for factor in (1 / STEP, STEP):
                trial = {**values, constant: constant.moved(values[constant], factor)}
                losses = measure(group, trial, frames, seed)
                if Change.between(best, losses).is_gain:
                    values, best = trial, losses
                    break
        if values == before:
            break
    for constant, value in values.items():
        print(f"{constant} = {value:.4g} (shipped: {SHIPPED[constant]:g})")
    held_out = Change.between(*(measure(group, x, frames, seed + 1) for x in ({}, values)))
    print(f"Change of the {group.loss} on other frames, %: {held_out}", flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--group", action="append", choices=GROUPS, help="all by default")
    parser.add_argument("--frames", type=int, default=16, help="for each scenario and SNR")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--search", action="store_true", help="look for better values")
    parser.add_argument("--rounds", type=int, default=8, help="the most that a search takes")
    parser.add_argument(
        "--quick", action="store_true", help="a smoke test: 4 frames of each group's first scenario"
    )
    options = parser.parse_args(arguments)
    if options.frames < 2:
        parser.error("--frames must be at least 2, for a standard error")
    print(f"Steps are a factor of {STEP}. A * marks a gain beyond two standard errors.")
    for name in options.group or GROUPS:
        group, frames, rounds = GROUPS[name], options.frames, options.rounds
        if options.quick:
            group, frames, rounds = group._replace(scenarios=group.scenarios[:1]), 4, 1
        print(f"\n## {name}\n")
        if options.search:
            search(group, frames, options.seed, rounds)
        else:
            check(group, frames, options.seed)


if __name__ == "__main__":
    main()
