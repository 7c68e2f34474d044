"""Draws the two diagrams of the system model into `figures/`."""

from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
PLAIN, MIXER, RECEIVER = "#e8eef4", "#fbd9c4", "#d5ecd4"


def arrow(axes: Any, start: Any, end: Any, **style: Any) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "black", **style})


def link() -> Figure:
    """The signal runs to the right through the transmitter, and back through the receiver."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-1.05, 4.45), ylim=(-0.35, 1.35))
    axes.axis("off")
    boxes = [
        ((0, 1), "PSK\nmapper", PLAIN, "$U_k$"),
        ((1, 1), "differential\nAlamouti encoder", PLAIN, "$S_k$"),
        ((2, 1), "OFDM\nmodulators", PLAIN, ""),
        ((3, 1), "two TX mixers\n" + r"$\alpha_t x + \beta_t x^*$", MIXER, ""),
        ((4, 0.5), "fading channel $L$\nand noise $N_k$", PLAIN, ""),
        ((3, 0), "RX mixer\n" + r"$\alpha_r x + \beta_r x^*$", MIXER, ""),
        ((2, 0), "OFDM\ndemodulator", PLAIN, "$Z_k$"),
        ((1, 0), "compensator\n" + r"$Z_k + \Gamma \bar{Z}_k$", RECEIVER, ""),
        ((0, 0), "differential\ndetector", RECEIVER, ""),
    ]
    centred = {"ha": "center", "va": "center"}
    shapes = [
        axes.text(*at, text, bbox={"boxstyle": "round,pad=0.5", "fc": colour}, **centred)
        for at, text, colour, _ in boxes
    ]
    ends = [axes.text(-0.85, y, text, **centred) for y, text in ((1, "bits"), (0, "decided\nbits"))]
    for first, second in pairwise([ends[0], *shapes, ends[1]]):
        edges = {"patchA": first.get_bbox_patch(), "patchB": second.get_bbox_patch()}
        gaps = {"shrinkA": 2 if edges["patchA"] else 16, "shrinkB": 2 if edges["patchB"] else 24}
        arrow(axes, first.get_position(), second.get_position(), **edges, **gaps)
    for ((x, y), *_, label), ((after, _), *_) in pairwise(boxes):
        axes.text(
            (x + after) / 2 + 0.06 * (x - 0.9 if y else 0), y + 0.1, label, size=12, **centred
        )
    return figure


def mirror() -> Figure:
    """A lopsided spectrum behind an RX mixer with an IRR of 12 dB."""
    n = np.r_[-6:0, 1:7]
    power_db = np.array([-3, -8, -19, -6, -1, 1, 2, 0, 2, 4, 1, -2.0])
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes, floor = figure.subplots(), -30
    axes.bar(n - 0.17, power_db - floor, 0.34, floor, label="the subcarrier's own signal")
    axes.bar(n + 0.17, power_db[::-1] - 12 - floor, 0.34, floor, label="the image of its mirror")
    arrow(axes, (3.83, 4.5), (-3.83, -7.5), connectionstyle="arc3,rad=0.45")
    axes.text(-6.7, 7, "$n = -4$ has faded, and\nits strong mirror drowns it")
    axes.set(xticks=range(-6, 7), xlabel="subcarrier $n$", ylabel="power, dB", ylim=(floor, 20))
    axes.legend(loc="upper right", frameon=False, ncols=2)
    return figure


if __name__ == "__main__":
    for draw in (link, mirror):
        draw().savefig(FIGURES / f"{draw.__name__}.png", dpi=110)
