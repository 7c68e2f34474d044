"""A recording without its DC offset and RX image."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from iqi_sionna._support.checks import whole
from iqi_sionna._support.files import drafting
from iqi_sionna._support.warnings import warn
from iqi_sionna.estimation.circularity import PIECE, Read, Samples
from iqi_sionna.estimation.measured import Measured, read_measurement
from iqi_sionna.recordings.files.formats import Source, differ, open_recording
from iqi_sionna.recordings.files.recording import Progress, Recording, pieces
from iqi_sionna.recordings.files.writing import files_to_write, write_recording
from iqi_sionna.recordings.mixer.canceller import Canceller
from iqi_sionna.recordings.mixer.decision import Decision, decide, decide_using


def correct(
    recording: str | PathLike[str],
    out: str | PathLike[str],
    *,
    using: Source | Mapping[str, Any] | None = None,
    channel: int | None = None,
    keep_dc: bool = False,
    overwrite: bool = False,
    shift_hz: float | None = None,
    raw_format: str | None = None,
    sample_rate: float | None = None,
    variable: str | None = None,
    progress: Progress = None,
    report: Callable[[str], None] | None = None,
) -> Path:
    """Write a recording without its DC offset and RX image, as long as it was and not delayed.

    Each is removed only if it stands clear of what the signal could give by chance. Each channel
    and each tuning has its own estimate.

    Args:
        recording: a SigMF pair or archive, a `.wav`, `.npy` or `.mat` file, or raw samples.
        out: the file to write, whose suffix names its format. It is returned.
        using: what `measure` gave earlier, or its JSON file. By default the recording is measured.
        channel: the only one to write. By default each is corrected by its own estimate.
        keep_dc: leave the DC offset, as for a carrier at the centre.
        overwrite: replace a file with other contents. The input is never replaced.
        shift_hz: where the mixer's centre lies in the band. By default the signal shows it.
        raw_format: `cf32`, `cs16`, `cs8`, `cu8` or `cu16`, if the recording's name does not tell.
        sample_rate: of a recording that does not state it.
        variable: the one with the samples, of a `.mat` file with several.
        progress: called with the name of a pass and its share that is done.
        report: called with each sentence on what was removed and what was left, such as `print`.

    >>> import numpy as np
    >>> noise = np.random.default_rng(1).normal(size=(100_000, 2)) @ [1, 1j]
    >>> np.save("noise.npy", noise + 0.1 * noise.conj() + 0.5)
    >>> bool(np.std(np.load(correct("noise.npy", "clean.npy")) - noise) < 0.03)
    True
    """
    out, stored = Path(out), None if using is None else read_measurement(using)
    with (
        ExitStack() as finishing,
        open_recording(recording, raw_format, sample_rate, variable) as samples,
    ):
        shift = samples.shift(shift_hz)
        if channel is not None:
            only, parts = [whole("channel", channel, 0, samples.channels - 1)], samples.parts
            samples = replace(samples, channels=1, parts=lambda *stretch: parts(*stretch)[only])
        inputs = samples.paths + ([Path(using)] if isinstance(using, str | PathLike) else [])
        for path in files_to_write(out, samples):
            # `new/../rx.npy` does not exist until `new` does, but its resolved path does.
            target = path.resolve()
            if target.exists() and any(map(target.samefile, inputs)):
                raise ValueError(f"writing {out} would overwrite the input: choose another name")
        if stored and samples.channels > 1:
            raise ValueError("a measurement is of one channel's mixer: give --channel")
        warnings = samples.faults(0, samples.count, progress)
        if stored:
            warnings += stored.warnings + _mismatches(stored, samples)
        choose = partial(decide_using, stored) if stored else decide
        spans = samples.between_retunings(0, samples.count)

        def decision(read: Read, count: int) -> Decision:
            try:
                return choose(read, count, shift, keep_dc)
            except ValueError as error:
                if len(spans) == 1:
                    raise
                # One short or empty tuning is no reason to leave the others.
                return Decision(keep_dc, lines=[f"Left as it was: {error}"])

        decisions = {
            span: [
                decision(samples.reader(each, span.start, len(span), progress), len(span))
                for each in range(samples.channels)
            ]
            for span in spans
        }
        warnings += [
            x for channels in decisions.values() for each in channels for x in each.warnings
        ]
        for message in dict.fromkeys(warnings):
            warn(message)
        drafts = finishing.enter_context(drafting(out.parent, overwrite))
        write_recording(drafts / out.name, _corrected(samples, decisions, progress), samples)
    if report:
        for line in _lines(decisions):
            report(line)
    return out


def _corrected(
    samples: Recording, decisions: Mapping[range, list[Decision]], progress: Progress
) -> Iterator[Samples]:
    """Yield the pieces to write, from each tuning's decision for each channel."""
    for span, channels in decisions.items():
        canceller = Canceller(samples, [each.removal for each in channels], span.start)
        for piece in pieces(span.start, span.stop, 2 * PIECE, "Writing", progress):
            yield canceller.read(*piece)


def _lines(decisions: Mapping[range, list[Decision]]) -> Iterator[str]:
    for span, channels in decisions.items():
        time = f"From sample {span.start}: " if len(decisions) > 1 else ""
        for index, decision in enumerate(channels):
            channel = f"Channel {index}: " if len(channels) > 1 else ""
            yield from (time + channel + line for line in decision.lines)


def _mismatches(stored: Measured, samples: Recording) -> list[str]:
    """Return warnings of a recording that was made with other settings than the measured one."""
    others = (
        hz for hz in samples.tunings(0, samples.count).values() if differ(stored.frequency_hz, hz)
    )
    pairs = {
        "sample rate": (stored.sample_rate, samples.sample_rate),
        "frequency": (stored.frequency_hz, next(others, None)),
    }
    return [
        f"the mixer was measured at a {name} of {then:.9g} Hz, and the recording has "
        f"{now:.9g} Hz. The correction may not fit"
        for name, (then, now) in pairs.items()
        if differ(then, now)
    ]
