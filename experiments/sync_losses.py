"""The BER with a real oscillator and `sync="blind"`, over that of a reference without sync.

The reference has no offsets. If the link has phase noise, so has the reference, but with each
symbol's true common phase removed. Both see the same bits and channels. A frame counts as lost if
it has over 30 % of its bits wrong with sync, but under 20 % without.
`--cases` picks rows by a part of their name.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.simulation.counting.counter import Counter
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.planning.experiment_plans import plan_point

# isort: split
from keras import ops

SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}
FAST = {"pilot_spacing": 8, "snr_db": 25, "channel": "itu-va", "speed_kmh": 200}
ROUGH = {"cfo_hz": -1e5, "dc_offset_db": -15, "timing_offset": 77}
OFFSETS = {"none": {}, "50 Hz": {"cfo_hz": 50}, "200 Hz": {"cfo_hz": 200}, "40 ppm": ROUGH}
ENDS = {"none": {}, "40 ppm": ROUGH}
RECEIVERS = ("differential", "wl", "pb", "rx-only", "coherent-ls", "coherent-wl")
IMBALANCES = {"neither": {}, "TX": {"tx_iqi": "severe"}, "RX": {"rx_iqi": "severe"}, "both": SEVERE}
LINE = SEVERE | {"linewidth_hz": 100}
PILOTS = LINE | FAST | {"tracking_pilots": 4}
WIDE = {"channel": "tdl-b100", "numerology": "nr-20mhz-30khz", "warmup_blocks": 0, "blocks": 24}
FASTER = {"modulation": "16qam", "speed_kmh": 300, "pilot_spacing": 4}
BATCH_SIZE = 10
_NUMBERS = itertools.count()


class Case(NamedTuple):
    link: dict[str, Any]
    receivers: tuple[str, ...]
    offsets: dict[str, dict[str, Any]] = ENDS


CASES = {
    **{
        f"{name}, 30 dB": Case(x | {"snr_db": 30, "sampling": "deep-fades"}, RECEIVERS, OFFSETS)
        for name, x in IMBALANCES.items()
    },
    # At 30 dB it has too few errors to count.
    **{
        f"{name}, 20 dB": Case(x | {"snr_db": 20}, ("pair",), OFFSETS)
        for name, x in IMBALANCES.items()
    },
    "TX, 200 km/h": Case(IMBALANCES["TX"] | FAST, (*RECEIVERS, "pair"), OFFSETS),
    "both, 200 km/h": Case(SEVERE | FAST, (*RECEIVERS, "pair"), OFFSETS),
    "100 Hz, QPSK, static, 20 dB": Case(LINE | {"snr_db": 20}, ("wl", "pair", "coherent-wl")),
    "100 Hz, QPSK, 200 km/h": Case(LINE | FAST, ("wl", "pair", "coherent-wl")),
    "100 Hz, 8PSK, static": Case(LINE | {"snr_db": 25, "modulation": "8psk"}, ("pair",)),
    **{
        f"100 Hz, {name}, {speed} km/h": Case(
            PILOTS | {"modulation": name, "speed_kmh": speed}, ("coherent-wl",)
        )
        for name in ("16qam", "64qam")
        for speed in (3, 200)
    },
    **{
        f"100 Hz, 16qam, 30 kHz grid, {blocks + 1} blocks": Case(
            PILOTS | WIDE | FASTER | {"blocks": blocks}, ("coherent-wl",), {"40 ppm": ROUGH}
        )
        for blocks in (24, 144)
    },
}


class Loss(NamedTuple):
    reference_ber: float
    ratio: float
    standard_error: float
    lost: int

    def __str__(self) -> str:
        return f"{self.ratio:.2f} ± {self.standard_error:.2f}" + f", {self.lost} lost" * (
            self.lost > 0
        )


def frame_bers(links: list[Settings], frames: int, seed: int, counter: Counter) -> NDArray[Any]:
    """Each frame's BER and its weight, `[2, link, frame]`."""
    numbers = [next(_NUMBERS) for _ in links]
    for number, link in zip(numbers, links, strict=True):
        counter.prepare(number, plan_point(link).job, BATCH_SIZE)
    bits = [counter.info(number).bits_per_frame for number in numbers]
    batches = (counter.count(seed, n, BATCH_SIZE, numbers) for n in range(frames // BATCH_SIZE))
    counts = np.concatenate([*batches], axis=2)
    bers = counts[:, 0] / np.array(bits)[:, None]
    return np.stack([bers, counts[:, -1] if links[0].sampling else np.ones_like(bers)])


def without_common_phase(phase_noise: Any, medium: Any) -> Callable[[Any], Any]:
    """The oracle: `phase_noise`, less its true mean over each FFT window. The ICI stays."""
    grid = medium.layout
    length, prefix, count = grid.symbol_length, grid.cyclic_prefix_length, grid.num_ofdm_symbols
    first = round(float(medium.block_middles(np.array(0))) - length - prefix / 2)
    symbols = np.clip((np.arange(count * length + 1000) - first) // length, 0, count - 1)

    def impair(x: Any) -> Any:
        carrier = phase_noise(ops.ones_like(x[:, :, :1]))
        windows = ops.reshape(
            carrier[..., first : first + count * length], (-1, 1, 1, count, length)
        )
        total = ops.sum(windows[..., prefix:], axis=-1)
        common = total / ops.cast(ops.abs(total), total.dtype)
        return x * carrier * ops.conj(ops.take(common, symbols[: x.shape[-1]], axis=-1))

    return impair


def reference_counter(link: Settings, counter: Counter) -> Counter:
    """One whose phase noise has no common phase."""
    if not link.given("linewidth_hz"):
        return counter
    oracle, spec = Counter(), link.link()
    oracle.stages.takes_kept = False
    at_antenna, medium = spec.impairments("antenna"), counter.stages.built[spec.draw].medium
    oracle.stages.built.update(
        {key: counter.stages.built[key] for key in (spec.draw, spec.receive)}
    )
    oracle.stages.built[at_antenna] = [
        without_common_phase(counter.stages.built[at_antenna][0], medium)
    ]
    return oracle


def measure(case: Case, frames: int, seed: int, counter: Counter) -> dict[str, list[Loss]]:
    """For each receiver, its loss with each of the offsets."""

    def links(**more: Any) -> list[Settings]:
        shared = {"domain": "time", "warmup_blocks": 100, **case.link, **more}
        return [
            Settings(**shared, receiver=name, **{"startup_blocks": 50} if name == "pb" else {})
            for name in case.receivers
        ]

    references, weights = frame_bers(links(), frames, seed, reference_counter(links()[0], counter))
    losses: dict[str, list[Loss]] = {name: [] for name in case.receivers}
    for offsets in case.offsets.values():
        synced, _ = frame_bers(links(**offsets, sync="blind"), frames, seed, counter)
        for name, real, reference in zip(case.receivers, synced, references, strict=True):
            lost = int(np.sum((real > 0.3) & (reference < 0.2)))
            real, reference = real * weights[0], reference * weights[0]
            ratio = real.mean() / reference.mean()
            error = np.std(real - ratio * reference) / reference.mean() / frames**0.5
            losses[name].append(Loss(reference.mean(), ratio, error, lost))
    return losses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[""])
    parser.add_argument("--frames", type=int, default=400)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    shared = Counter()
    for title, each in CASES.items():
        if any(word in title for word in arguments.cases):
            for receiver, row in measure(each, arguments.frames, arguments.seed, shared).items():
                cells = (f"{name}: {loss}" for name, loss in zip(each.offsets, row, strict=True))
                print(title, receiver, f"{row[0].reference_ber:.1e}", *cells, sep=" | ", flush=True)
