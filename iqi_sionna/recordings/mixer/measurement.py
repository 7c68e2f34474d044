"""The DC offset and RX imbalance in any recording."""

import math
from os import PathLike
from typing import Any

import numpy as np

from iqi_sionna._support.checks import whole
from iqi_sionna._support.warnings import warn
from iqi_sionna.estimation.finding import find_mixer
from iqi_sionna.estimation.measured import FORMAT_VERSION, rounded
from iqi_sionna.estimation.mixer_estimate import MixerEstimate, Value
from iqi_sionna.estimation.shift_search import shift_doubts
from iqi_sionna.recordings.files.formats import open_recording
from iqi_sionna.recordings.files.recording import Progress
from iqi_sionna.recordings.mixer.mixer_plot import draw_mixer, plot_path
from iqi_sionna.spec.imbalance import CONVENTIONS, rx_mixer_db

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
NO_IMAGE = (
    "no image stands clear of chance, but a shift of the band behind the mixer could hide one, as "
    "it does with a lone tone. Give --shift-hz if the radio or its program shifts the band"
)
SHIFTED = (
    "the shift has turned the image by an unknown phase. The IRR holds, but not its parts in "
    "amplitude and phase, nor the skew's sign. To see those, record without a shift"
)
DELAYED = (
    "I and Q are a whole sample apart, as in some sound cards. The skew includes that. All other "
    "figures hold once it is undone, which `correct` does"
)
RETUNED = (
    "it was retuned at sample {0}, and the figures end there. For the mixer at the next "
    "frequency, give --start {0}"
)
MOVING_DC = "the DC offset moves. `dc` is its mean, and `correct` follows it"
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
    shift_hz: float | None = None,
    raw_format: str | None = None,
    sample_rate: float | None = None,
    variable: str | None = None,
    progress: Progress = None,
) -> dict[str, Any]:
    """Measure the DC offset and RX imbalance in a recording, best of an off-centre signal.

    Each `_uncertainty` is half of a 95 % interval. `z - dc + gamma_r conj(z - dc)` undoes both, as
    far as one coefficient can, once `z` is moved back by `shift` cycles per sample and its Q by
    `delay_samples`. `correct` and `Imbalance.from_measurement` take the result.

    Args:
        recording: a SigMF pair or archive, a `.wav`, `.npy` or `.mat` file, or raw samples.
        channel: of a recording with several.
        start, count: the first sample to measure, and how many; by default all until the radio
            was retuned.
        plot: a `.png`, `.pdf` or `.svg` file for the spectrum and the IRR over the band.
        shift_hz: where the mixer's centre lies in the band. By default the signal shows it.
        raw_format: `cf32`, `cs16`, `cs8`, `cu8` or `cu16`, if the file's name does not tell.
        sample_rate: of a file that does not state it.
        variable: the one with the samples, of a `.mat` file with several.
        progress: called with the name of a pass and its share that is done.

    >>> noise = np.random.default_rng(1).normal(size=(100_000, 2)) @ [1, 1j]
    >>> np.save("noise.npy", noise + 0.1 * noise.conj())
    >>> round(measure("noise.npy")["irr_db"])
    20
    """
    picture = None if plot is None else plot_path(plot)
    with open_recording(recording, raw_format, sample_rate, variable) as samples:
        stated = samples.shift(shift_hz)
        channel = whole("channel", channel, 0, samples.channels - 1)
        start = whole("start", start, 0, samples.count - 1)
        notes, one_tuning = [], samples.between_retunings(start, samples.count)[0]
        if count is None and one_tuning.stop < samples.count:
            notes.append(RETUNED.format(one_tuning.stop))
        count = (
            len(one_tuning) if count is None else whole("count", count, 1, samples.count - start)
        )
        warnings = samples.faults(start, start + count, progress, slice(channel, channel + 1))
        if count > len(one_tuning):
            warnings.append(
                f"it was retuned at sample {one_tuning.stop}, so the figures blend the mixer at "
                "several frequencies. Leave out --count to stop there"
            )
        read = samples.reader(channel, start, count, progress)
        found, delay, shift = find_mixer(read, count, stated)
        warnings += found.doubts()
        if stated is None:
            warnings += shift_doubts(found, shift)
    report = {
        "format_version": FORMAT_VERSION,
        **_figures(found, delay, bool(shift)),
        "delay_samples": delay,
        "shift": shift,
        "samples": count,
        "start": start,
        "channel": channel,
        "channels": samples.channels,
        "sample_rate": samples.sample_rate,
        "frequency_hz": samples.tuning(start, count),
        "warnings": warnings,
        "notes": notes + _notes(found, delay, shift, stated is not None),
    }
    if picture:
        draw_mixer(picture, samples.name, report, found)
    for message in warnings:
        warn(message)
    return report


def _notes(found: MixerEstimate, delay: int, shift: float, is_stated: bool) -> list[str]:
    notes = {
        DELAYED: delay,
        NO_SKEW: found.skew() is None,
        NOISE: found.is_symmetric,
        NO_IMAGE: not (found.is_clear or is_stated),
        SHIFTED: shift,
        MOVING_DC: found.dc.moves,
        LOOPBACK: True,
    }
    return [note for note, holds in notes.items() if holds]


def _figures(found: MixerEstimate, delay: int, is_shifted: bool) -> dict[str, Any]:
    gamma_r, skew, dc = found.gamma_r, found.skew(), found.dc
    # UHD adds `c Re(z)` to `z`, which gives `gamma_r = c / (2 + c)`.
    uhd = 2 * gamma_r / (1 - gamma_r)
    return _mixer(found.flat, gamma_r, is_shifted) | {
        "uhd_iq_balance": None if is_shifted or delay else [uhd.real, uhd.imag],
        "image_is_clear": found.is_clear,
        "centre": _mixer(found.at(0), complex(found.response([0])[0]), is_shifted),
        "skew_samples": skew and delay + skew[0],
        "skew_samples_uncertainty": skew and COVERAGE_FACTOR * skew[1],
        "dc": [dc.mean.real, dc.mean.imag],
        "dc_uncertainty": COVERAGE_FACTOR * dc.error,
        "dc_offset_db": 10 * math.log10(dc.power / found.power) if dc.power else None,
        "dc_drift": dc.drift,
        "dc_is_clear": dc.is_clear,
        "coefficients": rounded(found.coefficients),
        "band": [
            {"frequency": f, **_irr(value, found.response([-f])[0])}
            for f, value in found.band().items()
        ],
    }


def _mixer(found: Value, best: complex, is_shifted: bool) -> dict[str, Any]:
    """Return the IRR, amplitude and phase of `best`, in intervals that hold `found`'s too."""
    figures: dict[str, Any] = _irr(found, best)
    # A shift's unknown phase may have turned the image by any angle.
    gap = abs(found.value - best) + (2 * abs(best) if is_shifted else 0)
    for convention in CONVENTIONS:
        values = np.array(rx_mixer_db(best, convention))
        slopes = [(rx_mixer_db(best + x, convention) - values) / 1e-5 for x in (1e-5, 1e-5j)]
        figures[convention] = {}
        for key, value, slope in zip(
            ("amplitude_db", "phase_deg"), values, slopes[0] + 1j * slopes[1], strict=True
        ):
            error = COVERAGE_FACTOR * found.error_along(slope) + gap * abs(slope)
            figures[convention] |= {key: float(value), f"{key}_uncertainty": float(error)}
    return figures | {
        "gamma_r": [best.real, best.imag],
        "gamma_r_uncertainty": COVERAGE_FACTOR * found.error + float(abs(found.value - best)),
    }


def _irr(found: Value, best: complex) -> dict[str, float | None]:
    """Return the IRR of `best`, in an interval that also holds that of `found`."""
    size, radius = abs(found.value), COVERAGE_FACTOR * found.error
    # Near zero, the error in any direction adds to the image.
    spread = (
        COVERAGE_FACTOR * found.error_along(found.value / size) if size > 3 * radius else radius
    )
    images = abs(best), max(size + spread, abs(best)), min(size - spread, abs(best))
    irrs = (20 * math.log10(1 / min(x, 1)) if x > 0 else None for x in images)
    return dict(zip(("irr_db", "irr_db_low", "irr_db_high"), irrs, strict=True))
