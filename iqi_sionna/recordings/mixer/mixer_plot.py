"""The picture of a measured mixer."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from iqi_sionna._support.text import printable
from iqi_sionna.estimation.mixer_estimate import MixerEstimate
from iqi_sionna.recordings.files.figures import COLOUR, GREY, drawing


def plot_path(name: str | PathLike[str]) -> Path:
    """Check the picture's name, before the work is done."""
    path = Path(name)
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"plot: {path} must end in .png, .pdf or .svg")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def draw_mixer(path: Path, name: str, report: Mapping[str, Any], found: MixerEstimate) -> None:
    """Draw the spectrum before and after the correction, above the IRR against frequency."""
    rate = report["sample_rate"]
    unit, scale = ("cycles per sample", 1) if not rate else ("MHz", rate / 1e6)
    frequencies, before, after = found.spectra()
    rows = [
        [row[key] for key in ("frequency", "irr_db", "irr_db_low", "irr_db_high")]
        for row in report["band"]
    ]
    centres, irr, low, high = np.array(rows, float).T
    top = np.nanmax([*irr, *low, *high[high < irr + 15]]) + 3
    skew = "This recording cannot show the skew"
    if report["skew_samples"] is not None:
        skew = "Skew {skew_samples:.4f} ± {skew_samples_uncertainty:.4f} samples".format(**report)
    centre = "centre"
    if report["shift"]:
        centre = f"mixer's centre, which lies at {scale * report['shift']:.6g}"
    state = "with I and Q in step" if report["delay_samples"] else "as recorded"
    with drawing(path, (8, 6.5)) as figure:
        upper, lower = figure.subplots(2, sharex=True)
        for power, label, colour in ((before, state, GREY), (after, "corrected", COLOUR)):
            level = 10 * np.log10(np.maximum(power / before.max(), 1e-12))
            upper.plot(scale * frequencies, level, color=colour, label=label, lw=1.2)
        upper.set(ylabel="Power (dB from the peak)")
        upper.legend()
        lower.vlines(scale * centres, low, np.fmin(high, top), color=COLOUR, alpha=0.5)
        lower.plot(scale * centres, irr, "o", color=COLOUR, markersize=4)
        lower.set(ylabel="IRR (dB), with its 95 % interval", ylim=(max(low.min() - 3, 0), top))
        lower.set(xlabel=f"Frequency of the signal from the {centre} ({unit})")
        lower.set(xlim=(-scale / 2, scale / 2))
        for axes in (upper, lower):
            axes.grid(alpha=0.3)
        warned = "\nSee the warnings" if report["warnings"] else ""
        figure.suptitle(f"{printable(name[:60])}\n{skew}{warned}")
