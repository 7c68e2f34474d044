"""`pair-smoother` against `pair`: short packets, long frames, codes, and blind sync.

Usage: python experiments/pair_smoother.py [packets] [long] [coded] [sync]

Each part prints a table. The constants were tuned on other seeds, and never on the
channels `etu` and `epa`.
"""

import argparse
import warnings
from collections.abc import Iterable
from typing import Any

from iqi_sionna.simulation import Experiment, run

SEED = 11
SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}
# The power that the TX mixer adds. A rival with perfect mixers gets as much.
SEVERE_GAIN_DB = 0.28
SMOOTHER = {"receiver": "pair-smoother", "warmup_blocks": 0}
SETTLED = {"receiver": "pair", "warmup_blocks": 100}
LTE = {"numerology": "lte-1.4mhz", "channel": "eva", "speed_kmh": 120, "domain": "time"}
OSCILLATOR = {"cfo_hz": 25e3, "linewidth_hz": 100, "dc_offset_db": -15, "timing_offset": 30}


def points(curves: Iterable[dict[str, Any]], frames: int) -> list[Any]:
    """One for each curve. Curves that differ only behind the channel share their frames."""
    shared = SEVERE | {"domain": "frequency"}
    labelled = [shared | each | {"label": str(number)} for number, each in enumerate(curves)]
    study = Experiment(curve=labelled, stop={"frames": frames}, seed=SEED)
    return list(run(study, workers=1, progress=False).points)


def shown(estimate: Any) -> str:
    """With half the width of its 95 % interval."""
    if not estimate.value:
        return f"under {estimate.high:.1e}"
    return f"{estimate.value:.2e} ± {50 * (estimate.high - estimate.low) / estimate.value:.0f} %"


def print_row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def packets() -> None:
    """All blocks counted, against `pair` after its warm-up."""
    cases = [("itu-va", speed, "qpsk", 25) for speed in (3, 60, 200)]
    cases += [("etu", 3, "qpsk", 25), ("epa", 120, "qpsk", 25)]
    cases += [("itu-va", speed, *x) for x in (("8psk", 25), ("qpsk", 15)) for speed in (3, 200)]
    links = [
        dict(zip(("channel", "speed_kmh", "modulation", "snr_db"), case, strict=True))
        | {"sampling": "deep-fades"}
        for case in cases
    ]
    settled = points((link | SETTLED | {"blocks": 24} for link in links), 2000)
    short = [
        points((link | SMOOTHER | {"blocks": blocks} for link in links), frames)
        for blocks, frames in ((7, 16000), (24, 4000))
    ]
    print_row("case", "pair, settled", "7 blocks", "ratio", "24 blocks", "ratio")
    for case, pair, *others in zip(cases, settled, *short, strict=True):
        cells = [f"{shown(x.ber)} | {x.ber.value / pair.ber.value:.2f}" for x in others]
        print_row(case, shown(pair.ber), *cells)


def long() -> None:
    """The last 100 of 200 blocks."""
    vehicular = {"channel": "itu-va", "speed_kmh": 200}
    systems = [vehicular | {"snr_db": 20}, LTE | {"snr_db": 20}, LTE | {"snr_db": 30}]
    perfect = SETTLED | {"tx_iqi": "none", "rx_iqi": "none"}
    receivers = SETTLED, SMOOTHER | {"warmup_blocks": 100}
    cases = [system | {"modulation": name} for system in systems for name in ("qpsk", "8psk")]
    found = iter(points((case | each for case in cases for each in receivers), 240))
    louder = (case | perfect | {"snr_db": case["snr_db"] + SEVERE_GAIN_DB} for case in cases)
    print_row("channel", "SNR, dB", "modulation", "pair", "pair-smoother", "pair, perfect mixers")
    for case, rival in zip(cases, points(louder, 240), strict=True):
        names = (case[key] for key in ("channel", "snr_db", "modulation"))
        print_row(*names, *(shown(next(found).ber) for _ in receivers), shown(rival.ber))


def coded() -> None:
    """Block error rates on 24 blocks. `pair` gets its warm-up, and the smoother none."""
    cases = [
        {"coderate": rate, "speed_kmh": speed, "snr_db": snr_db, "channel": "etu", "blocks": 24}
        for rate, snr_db in ((0.25, 4), (0.75, 12))
        for speed in (3, 300)
    ]
    receivers = SETTLED, SETTLED | {"warmup_blocks": 0}, SMOOTHER
    found = iter(points((case | each for case in cases for each in receivers), 400))
    print_row("rate", "km/h", "SNR, dB", "pair, settled", "pair, cold", "pair-smoother")
    for case in cases:
        print_row(*[*case.values()][:3], *(shown(next(found).bler) for _ in receivers))


def sync() -> None:
    """With a real oscillator and blind sync, against a perfect oscillator without sync."""
    link = SMOOTHER | {"channel": "itu-va", "speed_kmh": 60, "domain": "time"}
    real = OSCILLATOR | {"sync": "blind"}
    snrs_db = 8, 15, 25
    print_row("blocks", *(f"{x} dB, {y}" for x in snrs_db for y in ("perfect", "real")))
    for blocks in (24, 7):
        curves = (link | x | {"blocks": blocks, "snr_db": y} for y in snrs_db for x in ({}, real))
        print_row(blocks, *(shown(x.ber) for x in points(curves, 12_000 // blocks)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (packets, long, coded, sync)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    for name in names:
        parts[name]()
