"""Coded throughput of the best differential and the best coherent link, and a map of who wins.

Usage: python experiments/differential_or_coherent.py [--systems ...] [--oscillators ...]

An experiment file would compile a link for each modulation, set of pilots, code rate and speed.
Here a link's parts are compiled on their own, and a search climbs to the best setting, so only a
real limit can put a winner at an edge. LLRs do not depend on the code, so one uncoded frame serves
all rates: a codeword's LLRs are those of random places, with the signs of its own bits.
Winners are chosen on some frames and measured on others, the same for both sides.
"""

import argparse
import csv
import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from iqi_sionna.backend.stream import batch_key
from iqi_sionna.backend.tensors import Tensor, compiled
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.links.coding.frame_code import FrameCode
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.payload import Payload


class Frames(NamedTuple):
    """A kind of frame, and what is searched on it."""

    warmup_blocks: int
    blocks: int
    differential: str
    pilot_spacings: tuple[int, ...]
    pilot_boosts_db: tuple[float, ...]
    # The length of a codeword, and the most of them that are taken from a frame.
    length: int
    codewords: int


class System(NamedTuple):
    settings: dict[str, Any]
    frames: Frames
    batch_size: int
    # To choose a setting, and to measure it.
    batches: tuple[int, int]
    tracking_pilots: tuple[int, ...]


def packets(blocks: int, pilot_spacings: tuple[int, ...]) -> System:
    """Without a warm-up. The shortest packet, of BPSK, has room for one codeword."""
    frames = Frames(0, blocks, "pair-smoother", pilot_spacings, (-3, 0, 3, 6, 9), 500, 2)
    return System({"channel": "itu-va"}, frames, 128, (2, 8), (0, 2, 4, 8, 16))


# With the first block, a frame ends on a pilot for every spacing.
LONG = Frames(96, 48, "pair", (2, 3, 4, 6, 12, 24, 48, 144), (0,), 1000, 8)
NR = {"channel": "tdl-b100", "numerology": "nr-20mhz-30khz"}
SYSTEMS = {
    "default": System({"channel": "itu-va"}, LONG, 16, (8, 16), (0, 2, 4, 8, 16)),
    "5G": System(NR, LONG, 2, (12, 24), (0, 2, 4, 12, 36, 108)),
    "7-blocks": packets(7, (2, 3, 4, 7)),
    "24-blocks": packets(24, (2, 3, 4, 6, 8, 12, 24)),
}
MAPS = {"map.png": ("default", "5G"), "packets.png": ("7-blocks", "24-blocks")}
LINK = {"tx_iqi": "severe", "rx_iqi": "severe", "domain": "time"}
REAL = {"cfo_hz": 25e3, "linewidth_hz": 100, "dc_offset_db": -15, "timing_offset": 30}
OSCILLATORS: dict[str, dict[str, Any]] = {"perfect": {}, "real": REAL | {"sync": "blind"}}
SNRS_DB, SPEEDS_KMH = (8, 25), (3, 120, 300, 500)
PSK, QAM = ("bpsk", "qpsk", "8psk", "16psk"), ("qpsk", "16qam", "64qam", "256qam")
RATES = (*np.round(np.arange(0.2, 0.91, 0.05), 2).tolist(), 0.925)
SEED = 1
# Below this ratio a local optimum could decide who wins, so both sides search twice as far.
CLOSE = 1.1


class Choice(NamedTuple):
    receiver: str
    modulation: str
    pilot_spacing: int | None = None
    tracking_pilots: int | None = None
    pilot_boost_db: float | None = None


class Cell(NamedTuple):
    system: str
    oscillator: str
    snr_db: float
    speed_kmh: float


class Winner(NamedTuple):
    place: tuple[int, ...]
    settings: dict[str, Any]
    # The throughput of each measured frame.
    frames: NDArray[Any]


def link_for(system: str, oscillator: str, **more: Any) -> Pipeline:
    """A link of the study. The code rate only makes it give LLRs."""
    frames = SYSTEMS[system].frames
    settings = SYSTEMS[system].settings | LINK | OSCILLATORS[oscillator] | more
    settings |= {"warmup_blocks": frames.warmup_blocks, "blocks": frames.blocks}
    return Pipeline(Settings(**settings, snr_db=0, coderate=0.5).link())


@cache
def medium(system: str, oscillator: str, speed_kmh: float) -> Callable[..., Any]:
    """From sent blocks to received ones, through all of sync that needs no waveform."""
    link = link_for(system, oscillator, speed_kmh=speed_kmh)
    size = SYSTEMS[system].batch_size

    def run(blocks: Quaternion, no: Tensor, stream: Tensor) -> Any:
        draw = link.draw(size, None, stream)
        signal = link.transmit.send(blocks, draw.channel, stream)
        y = link.receive(signal, draw.noise, no, stream, before_sync=True)
        return link.receive.sync.acquired(y) if link.receive.sync else y

    return compiled(run)


@cache
def ends(system: str, choice: Choice) -> tuple[Any, Callable[..., Any], ...]:
    """A link's payload, its encoder, its phase tracker and its detector."""
    link = link_for(system, "real", **choice._asdict())
    encode, track = link.transmit.bits.encode, link.receive.sync.tracked
    if link.spec.payload.is_differential:
        return link.spec.payload, compiled(encode), compiled(track), compiled(link.detect)
    (detector,) = link.detect.chain

    def detect(y: Quaternion, no: Tensor) -> Tensor:
        llrs = detector.run_blocks(y, (), no)
        return llrs[:, -link.spec.payload.num_counted :]

    # Each of the many coherent links runs too few frames to repay XLA, unless it loops over blocks.
    graph = partial(tf.function, autograph=False)
    track = graph(track) if choice.tracking_pilots else compiled(track)
    return link.spec.payload, graph(encode), track, graph(detect)


def mean_power(payload: Payload) -> float:
    """Of a frame, over that of a data block."""
    if not (pilots := payload.pilots):
        return 1.0
    return 1 + (pilots.power - 1) * len(pilots.positions) / payload.frame.grid.num_blocks


def zero_word_llrs(cell: Cell, choice: Choice, batches: range) -> NDArray[Any]:
    """`[frame, codeword, bit]` as if all bits had been 0."""
    payload, encode, track, detect = ends(cell.system, choice)
    frames, found = SYSTEMS[cell.system].frames, []
    # The SNR is that of the mean power, so the data pay for boosted pilots.
    no = tf.constant(mean_power(payload) * 10 ** (-cell.snr_db / 10), tf.float32)
    for batch in batches:
        rng = np.random.default_rng([SEED, batch])
        bits = rng.integers(2, size=(SYSTEMS[cell.system].batch_size, payload.num_sent))
        send = medium(cell.system, cell.oscillator, cell.speed_kmh)
        y = send(encode(tf.constant(bits, tf.int8)), no, batch_key(SEED, batch))
        llrs = detect(track(y, no)[0] if cell.oscillator == "real" else y, no).numpy()
        llrs = llrs * (1 - 2 * bits[:, -llrs.shape[1] :])
        count = min(frames.codewords, llrs.shape[1] // frames.length)
        places = rng.permutation(llrs.shape[1])[: count * frames.length]
        found.append(llrs[:, places.reshape(count, -1)])
    return np.concatenate(found).astype(np.float32)


@cache
def decoder(rate: float, length: int) -> Callable[[Tensor], Tensor]:
    """Whether each of 32 codewords arrives, given `zero_word_llrs`."""
    code = FrameCode(length, rate, length, hard_out=True, precision="single")
    bits = tf.constant(np.random.default_rng(0).integers(2, size=(32, length)), tf.float32)
    signs = 1 - 2 * compiled(code.encode)(bits)
    return compiled(
        lambda llrs: tf.reduce_all(code.decode(llrs * signs) == code.message(bits), (1, 2))
    )


def throughputs(system: str, choice: Choice, llrs: NDArray[Any], rate: float) -> NDArray[Any]:
    """Of each frame, in Mbit/s."""
    length = llrs.shape[-1]
    payload, words = ends(system, choice)[0], llrs.reshape(-1, length)
    pieces = np.resize(words, (-(-len(words) // 32), 32, length))
    arrived = np.concatenate([decoder(rate, length)(piece) for piece in pieces])[: len(words)]
    return (
        payload.bit_rate
        / payload.coderate
        * rate
        / 1e6
        * arrived.reshape(llrs.shape[:2]).mean(axis=1)
    )


def best_rate(system: str, choice: Choice, llrs: NDArray[Any]) -> tuple[float, float]:
    """The throughput and its rate. The search starts a little below what the LLRs can carry."""
    information = 1 - np.logaddexp(0, llrs).mean() / np.log(2)
    start = int(np.argmin(np.abs(np.array(RATES) - (information - 0.1))))
    score = cache(lambda place: throughputs(system, choice, llrs, RATES[place[0]]).mean())
    place = climb(score, (start,), (len(RATES),))
    return float(score(place)), RATES[place[0]]


def climb(
    score: Callable[[Any], float], start: tuple[int, ...], sizes: tuple[int, ...], stride: int = 1
) -> Any:
    """The place from which no `stride` steps are better. Where all is zero, it goes down."""

    def around(place: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        for other in np.ndindex(sizes):
            if 0 < np.abs(np.subtract(other, place)).sum() <= stride:
                yield other

    while True:
        best = max(around(start), key=score)
        if score(best) <= score(start) and (score(start) or best > start):
            return start
        start = best


@cache
def tried(cell: Cell, choice: Choice) -> tuple[float, float]:
    """`best_rate` on the frames for choosing."""
    batches = range(SYSTEMS[cell.system].batches[0])
    return best_rate(cell.system, choice, zero_word_llrs(cell, choice, batches))


def sides(system: str, oscillator: str) -> list[tuple[Any, ...]]:
    """For the differential and the coherent link, the values of each field of `Choice`."""
    frames = SYSTEMS[system].frames
    # Only sync reads the tracking pilots.
    tracking = SYSTEMS[system].tracking_pilots if oscillator == "real" else (None,)
    coherent = ("coherent-wl",), QAM, frames.pilot_spacings, tracking, frames.pilot_boosts_db
    return [((frames.differential,), PSK), coherent]


def measure(cell: Cell, axes: tuple[Any, ...], start: Any, stride: int) -> Winner:
    """The best setting that a climb from `start` finds, measured on other frames."""
    choosing, measuring = SYSTEMS[cell.system].batches

    def at(place: tuple[int, ...]) -> Choice:
        return Choice(*(axis[index] for axis, index in zip(axes, place, strict=True)))

    sizes = tuple(map(len, axes))
    place = climb(lambda place: tried(cell, at(place))[0], start, sizes, stride)
    choice, (_, rate) = at(place), tried(cell, at(place))
    llrs = zero_word_llrs(cell, choice, range(choosing, choosing + measuring))
    settings = choice._asdict() | {"coderate": rate}
    return Winner(place, settings, throughputs(cell.system, choice, llrs, rate))


def compare(cell: Cell, starts: list[Any], stride: int) -> tuple[dict[str, Any], list[Any]]:
    """A cell's row, and where the two searches ended."""
    both = zip(sides(cell.system, cell.oscillator), starts, strict=True)
    winners = [measure(cell, *side, stride) for side in both]
    row = cell._asdict()
    for side, winner in zip(("differential", "coherent"), winners, strict=True):
        names = winner.settings if side == "coherent" else ("receiver", "modulation", "coderate")
        row |= {f"{side}_{name}": winner.settings[name] or 0 for name in names}
        row[f"{side}_mbps"] = round(float(winner.frames.mean()), 3)
    differential, coherent = (winner.frames for winner in winners)
    ratio = coherent.mean() / differential.mean()
    error = np.std(coherent - ratio * differential, ddof=1) / differential.mean()
    half_width = 1.96 * error / len(coherent) ** 0.5
    row |= {"ratio": round(float(ratio), 3), "ratio_95": round(float(half_width), 3)}
    return row, [winner.place for winner in winners]


def study(system: str, oscillator: str) -> Iterator[dict[str, Any]]:
    """A row for each cell. Each search starts where the last one ended."""
    frames = SYSTEMS[system].frames
    spacing, boost = min(4, len(frames.pilot_spacings) - 1), frames.pilot_boosts_db.index(0)
    for snr_db in SNRS_DB:
        modulation, tracking = 1 + (snr_db > 15), 2 * (oscillator == "real")
        places = [(0, modulation), (0, modulation, spacing, tracking, boost)]
        for speed_kmh in SPEEDS_KMH:
            cell = Cell(system, oscillator, snr_db, speed_kmh)
            row, places = compare(cell, places, stride=1)
            yield compare(cell, places, stride=2)[0] if row["ratio"] < CLOSE else row


def draw_map(rows: list[dict[str, str]], path: Path) -> None:
    """By how much the coherent link leads in each cell."""
    names = [f"{r['system']}, {r['oscillator']} oscillators, {r['snr_db']} dB" for r in rows]
    lead = np.reshape([100 * (float(row["ratio"]) - 1) for row in rows], (-1, len(SPEEDS_KMH)))
    figure = Figure(figsize=(10.5, 1.4 + 0.72 * len(lead)), layout="constrained")
    axes, most = figure.subplots(), np.abs(lead).max()
    image = axes.imshow(lead, "RdBu_r", TwoSlopeNorm(0, -most, most), aspect="auto")
    for ((y, x), value), row in zip(np.ndenumerate(lead), rows, strict=True):
        colour = {"color": "white" if abs(value) > 0.6 * most else "black", "ha": "center"}
        margin = 100 * float(row["ratio_95"])
        axes.text(x, y - 0.03, f"{round(value):+d} ± {margin:.0f} %", size=11, **colour)
        sides = (
            f"{float(row[f'{side}_mbps']):.1f} {row[f'{side}_modulation'].upper()}"
            for side in ("coherent", "differential")
        )
        axes.text(x, y + 0.28, " / ".join(sides), size=8, **colour)
    axes.set_xticks(range(len(SPEEDS_KMH)), [f"{speed} km/h" for speed in SPEEDS_KMH])
    axes.set_yticks(range(len(lead)), list(dict.fromkeys(names)))
    rival = rows[0]["differential_receiver"]
    axes.set_title(f"Coded throughput of coherent-wl over {rival}, and each one's Mbit/s", size=11)
    figure.colorbar(image, aspect=40, label="%; red: coherent wins, blue: differential wins")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="*", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--oscillators", nargs="*", choices=OSCILLATORS, default=list(OSCILLATORS))
    parser.add_argument("--out", type=Path, default=Path("results/differential-or-coherent"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    tf.get_logger().setLevel("ERROR")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for names in itertools.product(arguments.systems, arguments.oscillators):
        with open(arguments.out / "{}-{}.csv".format(*names), "w", newline="", buffering=1) as file:
            writer = csv.writer(file, lineterminator="\n")
            for number, line in enumerate(study(*names)):
                writer.writerows([line, line.values()][bool(number) :])
                print(*line.values(), flush=True)
    for name, systems in MAPS.items():
        files = [arguments.out / f"{x}-{y}.csv" for x, y in itertools.product(systems, OSCILLATORS)]
        tables = [[*csv.DictReader(x.read_text().splitlines())] for x in files if x.exists()]
        # Another process may still be writing a part.
        whole = [rows for rows in tables if len(rows) == len(SNRS_DB) * len(SPEEDS_KMH)]
        if whole:
            draw_map([*itertools.chain(*whole)], arguments.out / name)
