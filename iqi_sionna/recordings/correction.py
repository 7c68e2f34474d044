"""A recording without its DC offset and RX image."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from iqi_sionna._support.checks import whole
from iqi_sionna._support.warnings import warn
from iqi_sionna.model.circularity import PIECE
from iqi_sionna.model.measured import Measured, read_measurement
from iqi_sionna.model.mixer_estimate import MixerEstimate
from iqi_sionna.recordings.canceller import Canceller
from iqi_sionna.recordings.formats import Source, differ, open_recording
from iqi_sionna.recordings.recording import Progress, Recording, pieces
from iqi_sionna.recordings.writing import files_to_write, write_recording


def correct(
    recording: str | PathLike[str],
    out: str | PathLike[str],
    *,
    using: Source | Mapping[str, Any] | None = None,
    channel: int | None = None,
    raw_format: str | None = None,
    sample_rate: float | None = None,
    progress: Progress = None,
) -> Path:
    """Write a recording without its DC offset and RX image, as long as it was and not delayed.

    Args:
        recording: a SigMF pair or archive, a `.wav` or `.npy` file, or raw samples.
        out: the file to write, whose suffix names its format. It is returned.
        using: what `measure` gave earlier, or its JSON file. By default the recording is measured.
        channel: the only one to write. By default each is corrected by its own estimate.
        raw_format: `cf32`, `cs16`, `cs8`, `cu8` or `cu16`, if the recording's name does not tell.
        sample_rate: of a recording that does not state it.
        progress: called with the name of a pass and its share that is done.

    >>> import numpy as np
    >>> noise = np.random.default_rng(1).normal(size=(100_000, 2)) @ [1, 1j]
    >>> np.save("noise.npy", noise + 0.1 * noise.conj() + 0.5)
    >>> bool(np.std(np.load(correct("noise.npy", "clean.npy")) - noise) < 0.03)
    True
    """
    out, stored = Path(out), None if using is None else read_measurement(using)
    with open_recording(recording, raw_format, sample_rate) as samples:
        if channel is not None:
            only, parts = [whole("channel", channel, 0, samples.channels - 1)], samples.parts
            samples = replace(samples, channels=1, parts=lambda *stretch: parts(*stretch)[only])
        inputs = samples.paths + ([Path(using)] if isinstance(using, str | PathLike) else [])
        for path in files_to_write(out, samples):
            if path.exists() and any(map(path.samefile, inputs)):
                raise ValueError(f"writing {out} would overwrite the input: choose another name")
        if stored and samples.channels > 1:
            raise ValueError("a measurement is of one channel's mixer: give --channel")
        warnings = samples.faults(0, samples.count, progress)
        if stored:
            warnings += stored.warnings + _mismatches(stored, samples)
            canceller = Canceller(samples, [stored])
        else:
            readers = (
                samples.reader(i, 0, samples.count, progress) for i in range(samples.channels)
            )
            mixers = [MixerEstimate(read, samples.count) for read in readers]
            warnings += [doubt for mixer in mixers for doubt in mixer.doubts()]
            canceller = Canceller(samples, mixers)
        for message in dict.fromkeys(warnings):
            warn(message)
        out.parent.mkdir(parents=True, exist_ok=True)
        stretches = pieces(0, samples.count, 2 * PIECE, "Writing", progress)
        write_recording(out, (canceller.read(*stretch) for stretch in stretches), samples)
    return out


def _mismatches(stored: Measured, samples: Recording) -> list[str]:
    tuning = next(iter(samples.tunings(0, samples.count).values()), None)
    pairs = {
        "sample rate": (stored.sample_rate, samples.sample_rate),
        "frequency": (stored.frequency_hz, tuning),
    }
    return [
        f"the mixer was measured at a {name} of {then:.9g} Hz, and the recording has {now:.9g} Hz. "
        "The correction may not fit"
        for name, (then, now) in pairs.items()
        if differ(then, now)
    ]
