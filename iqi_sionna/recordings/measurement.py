"""The DC offset and RX imbalance in any recording."""

import math
from os import PathLike
from typing import Any

import numpy as np

from iqi_sionna._support.checks import whole
from iqi_sionna._support.warnings import warn
from iqi_sionna.model import wideband
from iqi_sionna.model.imbalance import CONVENTIONS, rx_mixer_db
from iqi_sionna.model.measured import FORMAT_VERSION, rounded
from iqi_sionna.model.mixer_estimate import MixerEstimate, Value
from iqi_sionna.recordings.formats import open_recording
from iqi_sionna.recordings.mixer_plot import draw_mixer, plot_path
from iqi_sionna.recordings.recording import Progress

# Student's t for 95 % of the stretches' scatter.
COVERAGE_FACTOR = 2.04
NO_SKEW = (
    "this recording cannot show a delay between I and Q, which would make the IRR worse away from "
    "the frequencies measured or, in a symmetric spectrum, away from the centre. To see it, record "
    "a wide signal, or two tones far apart, on one side of the centre"
)
NOISE = (
    "noise shows the mixer only if it has passed it. Check that it is 20 dB stronger than at the "
    "lowest gain, where the converter's own noise is left"
)
LOOPBACK = (
    "if the sender shares this radio's oscillator, as in a loopback, its TX image passes for the "
    "RX mixer's. Tune the two ends apart"
)


def measure(
    recording: str | PathLike[str],
    *,
    channel: int = 0,
    start: int = 0,
    count: int | None = None,
    plot: str | PathLike[str] | None = None,
    raw_format: str | None = None,
    sample_rate: float | None = None,
    progress: Progress = None,
) -> dict[str, Any]:
    """The DC offset and RX imbalance in a recording of an off-centre or noise-like signal.

    Each `_uncertainty` is half of a 95 % interval. `z - dc + gamma_r conj(z - dc)` undoes both, as
    far as one coefficient can. `correct` and `Imbalance.from_measurement` take the result.

    Args:
        recording: a SigMF pair or archive, a `.wav` or `.npy` file, or raw samples.
        channel: of a recording with several.
        start, count: the first sample to measure, and how many; by default all.
        plot: a `.png`, `.pdf` or `.svg` file for the spectrum and the IRR over the band.
        raw_format: `cf32`, `cs16`, `cs8`, `cu8` or `cu16`, if the file's name does not tell.
        sample_rate: of a file that does not state it.
        progress: called with the name of a pass and its share that is done.

    >>> noise = np.random.default_rng(1).normal(size=(100_000, 2)) @ [1, 1j]
    >>> np.save("noise.npy", noise + 0.1 * noise.conj())
    >>> round(measure("noise.npy")["irr_db"])
    20
    """
    picture = None if plot is None else plot_path(plot)
    with open_recording(recording, raw_format, sample_rate) as samples:
        channel = whole("channel", channel, 0, samples.channels - 1)
        start = whole("start", start, 0, samples.count - 1)
        rest = samples.count - start
        count = rest if count is None else whole("count", count, 1, rest)
        warnings = samples.faults(start, start + count, progress, slice(channel, channel + 1))
        found = MixerEstimate(samples.reader(channel, start, count, progress), count)
        warnings += found.doubts()
    figures = _figures(found)
    notes = [NO_SKEW] * (figures["skew_samples"] is None) + [NOISE] * found.is_symmetric
    report = {
        "format_version": FORMAT_VERSION,
        **figures,
        "samples": count,
        "start": start,
        "channel": channel,
        "channels": samples.channels,
        "sample_rate": samples.sample_rate,
        "frequency_hz": next(iter(samples.tunings(start, start + count).values()), None),
        "warnings": warnings,
        "notes": [*notes, LOOPBACK],
    }
    if picture:
        draw_mixer(picture, samples.name, report, found)
    for message in warnings:
        warn(message)
    return report


def _figures(found: MixerEstimate) -> dict[str, Any]:
    gamma_r, skew = found.gamma_r, found.skew()
    figures: dict[str, Any] = _irr(found.flat, gamma_r)
    for convention in CONVENTIONS:
        values = np.array(rx_mixer_db(gamma_r, convention))
        slopes = [(rx_mixer_db(gamma_r + x, convention) - values) / 1e-5 for x in (1e-5, 1e-5j)]
        figures[convention] = {}
        for key, value, real, imag in zip(
            ("amplitude_db", "phase_deg"), values, *slopes, strict=True
        ):
            error = found.flat.error_along(complex(real, imag))
            figures[convention] |= {
                key: float(value),
                f"{key}_uncertainty": COVERAGE_FACTOR * error,
            }
    # UHD adds `c Re(z)` to `z`, which gives `gamma_r = c / (2 + c)`.
    uhd = 2 * gamma_r / (1 - gamma_r)
    return figures | {
        "gamma_r": [gamma_r.real, gamma_r.imag],
        "gamma_r_uncertainty": COVERAGE_FACTOR * found.flat.error,
        "uhd_iq_balance": [uhd.real, uhd.imag],
        "skew_samples": skew and skew[0],
        "skew_samples_uncertainty": skew and COVERAGE_FACTOR * skew[1],
        "dc": [found.dc.real, found.dc.imag],
        "dc_uncertainty": COVERAGE_FACTOR * found.dc_error,
        "dc_offset_db": 10 * math.log10(abs(found.dc) ** 2 / found.power) if found.dc else None,
        "coefficients": rounded(found.coefficients),
        "band": [
            {"frequency": f, **_irr(value, wideband.gamma_r(found.coefficients, [-f])[0])}
            for f, value in found.band().items()
        ],
    }


def _irr(found: Value, best: complex) -> dict[str, float | None]:
    """The IRR of `best`, in an interval that also holds that of `found`."""
    size, radius = abs(found.value), COVERAGE_FACTOR * found.error
    # Near zero, the error in any direction adds to the image.
    spread = (
        COVERAGE_FACTOR * found.error_along(found.value / size) if size > 3 * radius else radius
    )
    images = abs(best), max(size + spread, abs(best)), min(size - spread, abs(best))
    irrs = (20 * math.log10(1 / min(x, 1)) if x > 0 else None for x in images)
    return dict(zip(("irr_db", "irr_db_low", "irr_db_high"), irrs, strict=True))
