"""Draw the result of pair-map.toml: the errors of `pair` over those of its best rival.

Usage: python experiments/pair_map.py results/pair-map
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from iqi_sionna.simulation import load_result

# With fewer errors than this on both sides, a ratio says nothing.
FEWEST_ERRORS = 30
AXES = ("modulation", "channel", "speed_kmh", "snr_db")

folder = Path(sys.argv[1])
cells: dict[tuple[str, ...], dict[str, int]] = {}
for point in load_result(folder).points:
    key = point.label.split(":")[0], *(point.settings[name] for name in AXES)
    cells.setdefault(key, {})[point.settings["receiver"]] = point.bit_errors
values = [list(dict.fromkeys(column)) for column in zip(*cells, strict=True)]
imbalances, modulations, channels, speeds, snrs = values

ratios = np.full([len(each) for each in values], np.nan)
rest = np.zeros(2, int)
for key, errors in cells.items():
    pair = errors.pop("pair")
    rival = min(errors.values())
    if max(pair, rival) >= FEWEST_ERRORS:
        ratios[tuple(map(list.index, values, key))] = pair / max(rival, 1)
        if pair > 1.1 * rival:
            print(f"loss at {key}: {pair} errors against {rival}")
    else:
        rest += pair, rival
print(f"In all the cells with too few errors, pair has {rest[0]} and its rival {rest[1]}")
for name, block in zip(imbalances, ratios, strict=True):
    print(
        f"{name}: {np.isfinite(block).sum()} of {block.size} cells have errors enough; median "
        f"{np.nanmedian(block):.2f}, worst {np.nanmax(block):.2f}, {np.sum(block > 1.1)} above 1.1"
    )

figure = Figure(figsize=(15, 10), layout="constrained")
panels = figure.subplots(len(modulations), len(imbalances), sharey=True, squeeze=False)
for (row, column), axes in np.ndenumerate(panels):
    block = ratios[column, row].reshape(-1, len(snrs))
    axes.set_facecolor("0.85")
    image = axes.imshow(block.clip(0.05), "RdBu_r", LogNorm(0.05, 20), aspect="auto")
    for (y, x), ratio in np.ndenumerate(block):
        if np.isfinite(ratio):
            colour = "black" if 0.15 < ratio < 6 else "white"
            axes.text(x, y, f"{ratio:.2f}", ha="center", va="center", size=8, color=colour)
    axes.set(title=f"{modulations[row].upper()}, {imbalances[column]}", xlabel="SNR (dB)")
    axes.set_xticks(range(len(snrs)), [f"{snr:g}" for snr in snrs])
    axes.set_yticks(range(len(block)), [f"{c}, {v:g} km/h" for c in channels for v in speeds])
figure.colorbar(image, ax=panels, aspect=60, label="blue: pair is better; grey: too few errors")
figure.suptitle(
    "BER of pair over that of the better of wl and pb; with no imbalance, over that of differential"
)
figure.savefig(folder / "map.png", dpi=90)
print(f"Saved {folder / 'map.png'}")
