"""The DC offset and RX imbalance in any recording."""

import math
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np

from iqi_sionna._support.checks import whole
from iqi_sionna._support.warnings import warn
from iqi_sionna.model.circularity import (
    Circularity,
    Samples,
    circularity,
    objections,
    standard_error,
)
from iqi_sionna.model.imbalance import CONVENTIONS, rx_mixer_db
from iqi_sionna.recordings.formats import open_recording
from iqi_sionna.recordings.recording import Progress

# Student's t for 95 % of the stretches' scatter.
COVERAGE_FACTOR = 2.04


def measure(
    recording: str | PathLike[str],
    *,
    channel: int = 0,
    raw_format: str | None = None,
    progress: Progress = None,
) -> dict[str, Any]:
    """The DC offset and RX imbalance in a recording of a noise-like or off-centre signal.

    Each `_uncertainty` is half of a 95 % interval. `z - dc + gamma_r conj(z - dc)` undoes both.

    Args:
        recording: a SigMF pair or archive, a `.npy` file, or raw samples.
        channel: of a recording with several.
        raw_format: `cf32`, `cs16`, `cs8` or `cu8`, if the file's name does not tell.
        progress: called with the name of a pass and its share that is done.

    >>> noise = np.random.default_rng(1).normal(size=(100_000, 2)) @ [1, 1j]
    >>> np.save("noise.npy", noise + 0.1 * noise.conj())
    >>> round(measure("noise.npy")["irr_db"])
    20
    """
    with open_recording(recording, raw_format) as samples:
        whole("channel", channel, 0, samples.channels - 1)

        def read(start: int, length: int) -> Samples:
            if progress:
                progress("Measuring", start / samples.count)
            return samples.read(start, length)[channel]

        warnings = samples.faults(0, samples.count, progress)
        found = circularity(read, samples.count)
        warnings += objections(read, samples.count, found)
    for message in warnings:
        warn(message)
    source = {"samples": samples.count, "channel": channel, "channels": samples.channels}
    return {**_figures(found), **source, "warnings": warnings}


def _figures(found: Circularity) -> dict[str, Any]:
    def uncertainty(without: Any) -> float:
        return COVERAGE_FACTOR * standard_error(without)

    def db(amplitude: float) -> float | None:
        return 20 * math.log10(amplitude) if amplitude > 0 else None

    def of_gamma(function: Callable[[complex], Any]) -> Any:
        return np.transpose([function(each) for each in found.gamma_r_without])

    size, radius = abs(found.gamma_r), uncertainty(found.gamma_r_without)
    # Near zero, the error in any direction adds to the image.
    spread = uncertainty(of_gamma(abs)) if size > 3 * radius else radius
    irrs = (db(min(x, 1)) for x in (size, size + spread, size - spread))
    irr, low, high = (None if x is None else -x for x in irrs)
    figures: dict[str, Any] = {"irr_db": irr, "irr_db_low": low, "irr_db_high": high}
    for convention in CONVENTIONS:
        amplitude, phase = rx_mixer_db(found.gamma_r, convention)
        amplitudes, phases = of_gamma(lambda x, name=convention: rx_mixer_db(x, name))  # type: ignore[misc]
        figures[convention] = {
            "amplitude_db": amplitude,
            "amplitude_db_uncertainty": uncertainty(amplitudes),
            "phase_deg": phase,
            "phase_deg_uncertainty": uncertainty(phases),
        }
    return figures | {
        "gamma_r": [found.gamma_r.real, found.gamma_r.imag],
        "gamma_r_uncertainty": radius,
        "dc": [found.dc.real, found.dc.imag],
        "dc_uncertainty": uncertainty(found.dc_without),
        "dc_offset_db": db(abs(found.dc) / found.power**0.5),
    }
