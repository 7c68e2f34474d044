"""The BER with a real oscillator and `sync="blind"`, over that with a perfect one and no sync.

Both sides of a ratio see the same bits, channels and noise. A frame counts as lost if it has over
30 % of its bits wrong with sync, but under 20 % without.
`--cases` picks rows by a part of their name.
"""

import argparse
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from iqi_sionna.simulation.execution.counter import Counter
from iqi_sionna.simulation.execution.plan import plan_point
from iqi_sionna.simulation.spec.settings import Settings

STATIC = {"snr_db": 20}
FAST = {"snr_db": 25, "channel": "itu-va", "speed_kmh": 200}
ROUGH = {"cfo_hz": -1e5, "dc_offset_db": -15, "timing_offset": 77}
LINES = {"100 Hz": {"linewidth_hz": 100}, "400 Hz": {"linewidth_hz": 400}}
RADIOS = {"nothing": {}, "offsets": ROUGH, **LINES}
BOTH = {"offsets": ROUGH, "offsets, 100 Hz": ROUGH | LINES["100 Hz"]}
ALL = ("differential", "wl", "pb", "rx-only", "pair", "coherent-ls", "coherent-wl")
SELECTIVE = {"tx_skew": 0.05, "rx_skew": 0.05, "rx_i_filter": (1, 0.05)}
BATCH_SIZE = 10
_NUMBERS = itertools.count()


class Case(NamedTuple):
    link: dict[str, Any]
    receivers: tuple[str, ...]
    radios: dict[str, dict[str, Any]]


CASES = {
    "static, 20 dB": Case(STATIC, ALL, RADIOS),
    "200 km/h, 25 dB": Case(FAST, ALL, RADIOS),
    "8PSK, static, 25 dB": Case({"snr_db": 25, "modulation": "8psk"}, ("pair",), BOTH),
    "low SNR: static, 5 dB": Case({"snr_db": 5}, ("pair",), BOTH),
    "low SNR: static, 10 dB": Case({"snr_db": 10}, ("pair",), BOTH),
    "two antennas, static, 12 dB": Case({"snr_db": 12, "rx_antennas": 2}, ("pair",), BOTH),
    "selective imbalance, static, 20 dB": Case(STATIC | SELECTIVE, ("pair",), BOTH),
}


def frame_bers(settings: Settings, frames: int, seed: int, counter: Counter) -> np.ndarray:
    """The BER of each frame."""
    number = next(_NUMBERS)
    info = counter.prepare(number, plan_point(settings).local, BATCH_SIZE)
    batches = (counter.count(seed, n, BATCH_SIZE, [number]) for n in range(frames // BATCH_SIZE))
    return np.hstack([batch[0, 0] for batch in batches]) / info.bits_per_frame


def measure(case: Case, receiver: str, frames: int, seed: int, counter: Counter) -> list[str]:
    """The perfect link's BER, then each radio's ratio with its standard error and lost frames."""
    link = {"tx_iqi": "severe", "rx_iqi": "severe", "domain": "time", "warmup_blocks": 100}
    link |= {**case.link, "receiver": receiver} | (
        {"startup_blocks": 50} if receiver == "pb" else {}
    )
    perfect = frame_bers(Settings(**link), frames, seed, counter)
    cells = [f"{perfect.mean():.1e}"]
    for name, radio in case.radios.items():
        real = frame_bers(Settings(**link, **radio, sync="blind"), frames, seed, counter)
        ratio = real.mean() / perfect.mean()
        error = np.std(real - ratio * perfect) / perfect.mean() / frames**0.5
        lost = np.sum((real > 0.3) & (perfect < 0.2))
        cells.append(f"{name}: {ratio:.2f} ± {error:.2f}" + (f", {lost} lost" if lost else ""))
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[""])
    parser.add_argument("--receivers", nargs="+", default=ALL)
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    shared = Counter()
    for title, each in CASES.items():
        for name in each.receivers:
            if name in arguments.receivers and any(word in title for word in arguments.cases):
                cells = measure(each, name, arguments.frames, arguments.seed, shared)
                print("|", " | ".join([title, f"`{name}`", *cells]), "|", flush=True)
