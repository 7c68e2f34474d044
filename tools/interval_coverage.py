"""How often the 95 % intervals hold the true rate, and how wide they are.

Each case is a pool of frames, whose mean is the truth. Runs are resampled from it. The constants
in `statistics.py` and `link_info.py` are fitted to this table. It takes about
15 minutes on one core, half of them to draw the CDL and urban channels.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy.special import erfc
from sionna.phy import config

from iqi_sionna.backend.tensors import constant
from iqi_sionna.channels.survey import max_doppler_hz
from iqi_sionna.links.coding.error_counts import count_errors
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES
from iqi_sionna.simulation.counting.link_info import link_info
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.results.statistics import Errors

FLAT = {"channel": {"delays_ns": [0], "powers_db": [0]}}
NEARLY_FLAT = {"channel": "tdl-a", "delay_spread_ns": 30}
SEVERE = {"tx_iqi": "severe", "rx_iqi": "severe"}
WL = {**SEVERE, "receiver": "wl", "warmup_blocks": 100}
NARROW = {"subcarrier_spacing_khz": 15}
WIDE = {"fft_size": 1024, **NARROW}
SNRS_DB = (0, 6, 12, 18, 24, 30)

# Coherent QPSK, whose errors follow from the channel response.
COMPUTED: dict[str, list[dict[str, Any]]] = {
    "named channels at rest": [{"channel": name} for name in CHANNEL_NAMES],
    "flat or nearly flat": [
        FLAT,
        NEARLY_FLAT,
        *({"channel": name, "delay_spread_ns": 30} for name in ("tdl-d", "cdl-b")),
        {"channel": "eva", **NARROW},
    ],
    "correlated antennas": [
        {"channel": "tdl-c", "antenna_correlation": 0.9},
        {**NEARLY_FLAT, "antenna_correlation": 0.99},
        {"channel": "tdl-a", "delay_spread_ns": 1, "antenna_correlation": 0.999},
    ],
    "2 RX antennas": [
        {**channel, "rx_antennas": 2} for channel in (FLAT, NEARLY_FLAT, {"channel": "rayleigh"})
    ],
    "3 to 500 km/h": [
        *({"channel": "epa", "speed_kmh": speed} for speed in (3, 30, 120, 500)),
        {"channel": "itu-va", "speed_kmh": 200},
        {"channel": "tdl-d", "speed_kmh": 60},
    ],
    "2 or 1,000 blocks": [
        {**channel, "blocks": blocks}
        for channel in ({"channel": "itu-pa"}, {"channel": "rayleigh"})
        for blocks in (2, 1000)
    ],
    "1,024 subcarriers": [{"channel": name, **WIDE} for name in ("epa", "etu")],
}
# Whole links, each with its SNRs in dB and the size of its pool.
SIMULATED: dict[str, list[tuple[dict[str, Any], tuple[float, ...], int]]] = {
    "differential, QPSK and 8PSK": [
        ({**NEARLY_FLAT, "blocks": 10}, (8, 20, 28), 8000),
        ({"channel": "epa", "modulation": "8psk", "blocks": 10}, (12, 24, 32), 8000),
    ],
    "imbalance, with and without `wl`": [
        ({"channel": "itu-pa", **SEVERE, "blocks": 10}, (20, 30, 40), 8000),
        ({"channel": "itu-pa", **WL}, (20, 30), 2000),
        ({"channel": "itu-va", "speed_kmh": 200, **WL}, (10, 20, 30), 1000),
    ],
    "coded": [
        ({**NEARLY_FLAT, "coderate": 0.5, "blocks": 4, "codeword_length": 256}, (10, 16), 2000),
        ({"channel": "eva", "coderate": 0.75, "blocks": 4}, (12, 16), 2000),
    ],
}
BATCH_SIZE = 500
FRAMES, RUNS = (24, 48, 200, 1000), 1000
PRECISION, PRECISION_RUNS = Stop(precision=0.3, max_frames=2400), 300
# A pool with fewer frames in error does not know its own mean.
ENOUGH = 15

# The group, settings, link, SNR, metric and each frame's errors.
Pool = tuple[str, dict[str, Any], Pipeline, float, str, np.ndarray]


def computed_errors(link: Pipeline, rng: np.random.Generator, frames: int = 16_000) -> np.ndarray:
    """Bit errors `[SNR, frame]`, from 16 samples of the channel in each Doppler period."""
    spec, model = link.spec, link.draw.sampler.model
    layout, bits = spec.frame.grid, math.prod(spec.payload.shape)
    seconds = 2 * spec.frame.counted_blocks / layout.symbol_rate
    steps = max(math.ceil(16 * seconds * (max_doppler_hz(model) or 0)), 1)
    frequencies = layout.offsets[:: math.ceil(layout.num_active / 256)] * layout.subcarrier_spacing
    rates = []
    for _ in range(frames // BATCH_SIZE // (1 if steps < 8 else 3)):
        a, tau = map(np.asarray, model(BATCH_SIZE, steps, steps / seconds))
        tau = tau[:1] if np.all(tau == tau[0]) else tau
        turns = np.exp(-2j * np.pi * tau[:, 0, 0, :, None] * frequencies).astype(a.dtype)
        h = np.swapaxes(a, -1, -2).reshape(BATCH_SIZE, -1, a.shape[-2]) @ turns
        gain = np.sum(np.abs(h.reshape(BATCH_SIZE, 2 * spec.channel.num_rx_ant, -1)) ** 2, axis=1)
        rates.append([erfc(np.sqrt(gain * 10 ** (x / 10) / 4)).mean(axis=1) / 2 for x in SNRS_DB])
    return rng.binomial(bits, np.concatenate(rates, axis=1))


def simulated_errors(link: Pipeline, snr_db: float, frames: int) -> np.ndarray:
    """Bit errors and block errors, `[2, frame]`."""
    no = constant(10 ** (-snr_db / 10), "float32")
    batches = (link.run(50, no) for _ in range(frames // 50))
    return np.concatenate([count_errors(*x, link.spec.payload.shape[0]) for x in batches], axis=1)


def pools() -> Iterator[Pool]:
    """Every case, at each of its SNRs."""
    warnings.simplefilter("ignore")
    config.seed, rng = 1, np.random.default_rng(1)
    for group, cases in COMPUTED.items():
        for case in cases:
            link = Pipeline(
                Settings(receiver="coherent", snr_db=0, domain="frequency", **case).link()
            )
            for snr_db, errors in zip(SNRS_DB, computed_errors(link, rng), strict=True):
                yield group, case, link, snr_db, "ber", errors
    for group, runs in SIMULATED.items():
        for case, snrs_db, frames in runs:
            link = Pipeline(Settings(snr_db=0, domain="frequency", **case).link())
            for level in snrs_db:
                bits, blocks = simulated_errors(link, level, frames)
                yield group, case, link, level, "ber", bits
                yield "BLER, coded and uncoded", case, link, level, "bler", blocks


def sums(counts: np.ndarray, step: int) -> np.ndarray:
    """The fields of `Errors` after every `step` frames, `[run, check, field]`."""
    counts = counts.astype(np.int64).reshape(len(counts), -1, step)
    fields = (
        counts.sum(2).cumsum(1),
        (counts**2).sum(2).cumsum(1),
        np.maximum.accumulate(counts.max(2), 1),
        np.count_nonzero(counts, 2).cumsum(1),
    )
    return np.stack(fields, axis=-1)


def rate(fields: list[int], frames: int, per_frame: int, bad_frame: float) -> tuple[float, ...]:
    """The value, its two ends and the frames."""
    total, squares, largest, frames_hit = fields
    errors = Errors(total=total, squares=squares, largest=largest, frames_hit=frames_hit)
    return *errors.rate(frames, per_frame, bad_frame), frames


def runs(pool: np.ndarray, stop: Stop, per_frame: int, bad_frame: float) -> np.ndarray:
    """`rate` of each run at its stop, `[4, run]`. The precision is judged every 24 frames."""
    step, count = (stop.frames, RUNS) if stop.frames else (24, PRECISION_RUNS)
    checks = sums(np.random.default_rng(stop.budget).choice(pool, (count, stop.budget)), step)
    frames = step * np.arange(1, checks.shape[1] + 1)
    # No interval is much narrower than the normal one, so most checks can be skipped.
    total, squares = checks[..., 0].astype(float), checks[..., 1]
    possible = 1.8**2 * (squares - total**2 / frames) < (stop.precision * total) ** 2
    possible[:, -1] = True
    ends = []
    for run, worth in zip(checks, possible, strict=True):
        for check in np.flatnonzero(worth):
            end = value, low, high, seen = rate(
                run[check].tolist(), frames[check], per_frame, bad_frame
            )
            width = (high - low) / (2 * value) if value else math.inf
            if stop.reason(int(seen), width) != "unfinished":
                break
        ends.append(end)
    return np.transpose(ends)


def narrowest(values: np.ndarray, truth: float) -> float:
    """The median width of the narrowest `(a * value, b * value)` that covers in 95 % of runs."""
    ratios, held = np.sort(truth / values[values > 0]), math.ceil(0.95 * len(values))
    if len(ratios) < held:
        return math.nan
    return np.min(ratios[held - 1 :] - ratios[: len(ratios) - held + 1]) * np.median(values)


def measure(cases: Iterable[Pool]) -> dict[str, list[list[float]]]:
    """For each group and pool: the coverage under each rule, then the width over `narrowest`."""
    table = defaultdict(list)
    for group, case, link, snr_db, metric, pool in cases:
        if np.count_nonzero(pool) < ENOUGH:
            continue
        info = link_info(link.spec, link.draw, "snr_db", snr_db, 1)
        bits, blocks = info.bits_per_frame, info.blocks_per_frame
        views = {group: (bits, info.burst) if metric == "ber" else (blocks, blocks)}
        if metric == "ber" and (group in SIMULATED or case in (FLAT, NEARLY_FLAT)):
            views["as a link of your own"] = bits, bits / 2
        for name, (per_frame, bad_frame) in views.items():
            truth, coverages, widths = pool.mean() / per_frame, [], []
            for stop in (*(Stop(frames=frames) for frames in FRAMES), PRECISION):
                value, low, high, _ = runs(pool, stop, per_frame, bad_frame)
                coverages.append(np.mean((low <= truth) & (truth <= high)))
                widths.append(np.median(high - low) / (narrowest(value, truth) or math.nan))
            table[name].append([*coverages, *widths[:-1]])
    return table


def show(table: dict[str, list[list[float]]]) -> None:
    """The lowest and the median coverage of each group, and its median width."""
    rules = [*(f"{frames} frames" for frames in FRAMES), f"precision {PRECISION.precision}"]
    print("| cases |", " | ".join(rules), "| width |")
    print("|---" * (len(rules) + 2) + "|")
    for group, rows in table.items():
        coverages, widths = np.split(np.transpose(rows), [len(rules)])
        cells = (f"{100 * x.min():.1f} ({100 * np.median(x):.0f})" for x in coverages)
        print(f"| {group} |", " | ".join(cells), f"| {np.nanmedian(widths):.2f} |")


if __name__ == "__main__":
    show(measure(pools()))
