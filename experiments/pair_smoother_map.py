"""The errors of `pair-smoother` over those of `pair`, in the cells of pair-map.toml and more.

An experiment file would compile a link for each of the 1,280 cells. Here they share their layers.
"""

import itertools
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.mapping import BinarySource, Mapper
from sionna.phy.utils import complex_normal

from iqi_sionna import Imbalance, layers
from iqi_sionna.channels import make_channel
from iqi_sionna.links import make_resource_grid
from iqi_sionna.spec.constellation import MODULATIONS

SEED, FRAMES, WARMUP_BLOCKS, BLOCKS = 11, 16, 100, 100
GRID = make_resource_grid(1 + WARMUP_BLOCKS + BLOCKS)
SWEEP = tomllib.loads(Path(__file__).with_name("pair-map.toml").read_text())["sweep"]
MILD, SELECTIVE = Imbalance.from_irr(30), Imbalance.preset("severe").with_filters(skew=0.1)
IMBALANCES: dict[str, tuple[Any, Any]] = {
    "none": ("none", "none"),
    "mild": (MILD, MILD),
    "moderate": ("moderate", "moderate"),
    "severe": ("severe", "severe"),
    "TX only": ("severe", "none"),
    "RX only": ("none", "severe"),
    "per antenna": (["severe", Imbalance.from_db(-1.5, 8)], "severe"),
    "selective": (SELECTIVE, SELECTIVE),
}
# With fewer errors than this on both sides, a ratio says nothing.
FEWEST_ERRORS = 30


def cells(modulation: str) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """Each cell, and the errors `[receiver, frame]` of `pair` and of the smoother."""
    width = MODULATIONS[modulation]
    kinds = layers.PairDetector, layers.PairSmoother
    detectors = [kind(GRID, width, hard_out=True) for kind in kinds]
    encoder = layers.DifferentialAlamoutiEncoder(GRID)
    bits = BinarySource()([FRAMES, encoder.num_symbols * width])
    x = encoder(Mapper(constellation=layers.psk_constellation(width))(bits))
    ends = {name: (layers.TxIQI(tx)(x), layers.RxIQI(rx)) for name, (tx, rx) in IMBALANCES.items()}
    counted = BLOCKS * 2 * GRID.num_effective_subcarriers * width
    for channel, speed_kmh in itertools.product(SWEEP["channel"], SWEEP["speed_kmh"]):
        draw = GenerateOFDMChannel(make_channel(channel, speed_kmh), GRID)
        # Frame by frame, as Sionna holds every path on every resource element at once.
        h = tf.concat([draw(1) for _ in range(FRAMES)], axis=0)[:, :, :, 0]
        noise = complex_normal([FRAMES, 1, 1, *h.shape[-2:]])
        for name, (sent, mixer) in ends.items():
            # The mixer is linear over real factors, so all SNRs can share it.
            signal, mixed_noise = mixer(tf.reduce_sum(h * sent[:, :, None], axis=3)), mixer(noise)
            for snr_db in SWEEP["snr_db"]:
                y = signal + mixed_noise * 10 ** (-snr_db / 20)
                wrong = np.array([detect(y).numpy() != bits.numpy() for detect in detectors])
                yield (name, modulation, channel, speed_kmh, snr_db), wrong[..., -counted:].sum(-1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    config.seed = SEED
    totals: dict[str, list[Any]] = {name: [] for name in IMBALANCES}
    for cell, errors in itertools.chain.from_iterable(map(cells, SWEEP["modulation"])):
        pair, smoother = errors.sum(axis=1)
        totals[cell[0]].append((pair, smoother))
        if smoother > pair:
            high = pair + 1.96 * FRAMES**0.5 * errors[0].std(ddof=1)
            print(f"{cell}: {smoother} errors against {pair}, or up to {high:.0f}", flush=True)
    print("| imbalance | cells with errors enough | median | worst | other cells: pair, smoother |")
    for name, counts in totals.items():
        table = np.array(counts)
        is_known = table.max(axis=1) >= FEWEST_ERRORS
        ratios = table[is_known, 1] / np.maximum(table[is_known, 0], 1)
        median, worst, rest = np.median(ratios), ratios.max(), table[~is_known].sum(axis=0)
        print(f"| {name} | {len(ratios)} | {median:.2f} | {worst:.2f} | {rest[0]}, {rest[1]} |")
