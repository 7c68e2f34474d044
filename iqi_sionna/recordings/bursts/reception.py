"""Receiving a recorded burst, and scoring it."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from iqi_sionna._support.checks import whole
from iqi_sionna._support.files import write_atomically
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend import load_backend
from iqi_sionna.estimation.mixer_estimate import LEAST_TURNS
from iqi_sionna.plugins.registry import find_receiver, receiver_name
from iqi_sionna.recordings.bursts.acquisition import find_start
from iqi_sionna.recordings.bursts.burst import Burst
from iqi_sionna.recordings.bursts.demodulation import Demodulator
from iqi_sionna.recordings.bursts.report import SHOWN_BLOCKS, Score, draw_report
from iqi_sionna.recordings.files.formats import Source, differ, open_recording, read_metadata
from iqi_sionna.recordings.files.recording import Progress, Recording
from iqi_sionna.spec.receivers import Receiver

FORMAT_VERSION = 1
# A stretch of this many blocks with this BER is lost, not noisy.
LOST_BLOCKS, LOST_BER = 16, 0.35


def receive(
    recording: Source | Sequence[Source],
    sent: str | PathLike[str],
    receiver: str = "pair",
    out: str | PathLike[str] | None = None,
    *,
    receiver_options: Mapping[str, Any] | None = None,
    warmup_blocks: int | None = None,
    shift_hz: float | None = None,
    raw_format: str | None = None,
    sample_rate: float | None = None,
    variable: str | None = None,
    progress: Progress = None,
) -> dict[str, Any]:
    """Find a burst in a recording, synchronise, detect and count its errors; give the report.

    Args:
        recording: a SigMF pair or archive, a `.wav`, `.npy` or `.mat` file, or raw samples; or a
            list with one for each RX antenna.
        sent: the `.sigmf-meta` that `transmit` wrote. Its bits serve only to count errors.
        receiver, receiver_options: a blind receiver's name, and its options.
        out: a folder for `report.json` and `report.png`.
        warmup_blocks: not counted; by default what the receiver needs.
        shift_hz: where the mixer's centre lies in the band. By default the signal shows it.
        raw_format: `cf32`, `cs16`, `cs8`, `cu8` or `cu16`, if the file's name does not tell.
        sample_rate: of a file that does not state it, to be checked against the burst's.
        variable: the one with the samples, of a `.mat` file with several.
        progress: called with the name of a pass and its share that is done.

    >>> from iqi_sionna.recordings import transmit
    >>> report = receive(transmit("tx", blocks=20), "tx.sigmf-meta", "differential")
    >>> report["bit_errors"], report["bits"]
    (0, 4000)
    """
    name, options = receiver_name(receiver), dict(receiver_options or {})
    kind = _blind(name, options)
    try:
        burst = Burst.from_metadata(read_metadata(sent)["global"])
    except ValueError as error:
        raise ValueError(error if "cannot read" in str(error) else f"{sent}: {error}") from None
    needed = kind.settling_blocks(options)
    warmup = needed if warmup_blocks is None else whole("warmup_blocks", warmup_blocks)
    if burst.blocks <= warmup:
        raise ValueError(
            f"the burst has {burst.blocks} blocks, and {name!r} a warm-up of {warmup}: send more, "
            "or lower warmup_blocks"
        )
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    with open_recording(recording, raw_format, sample_rate, variable) as samples:
        if differ(rate := samples.sample_rate, burst.sample_rate):
            raise ValueError(
                f"its sample rate is {rate:g}, but the burst's is {burst.sample_rate:g}. Record at "
                "that rate, or resample"
            )
        shift = replace(samples, sample_rate=burst.sample_rate).shift(shift_hz)
        start = find_start(samples, burst, progress)
        samples.is_swapped = start.is_swapped
        # Undoing a swap mirrors the band.
        sign = -1 if start.is_swapped else 1
        demodulator = Demodulator(samples, burst, start, progress, shift and sign * shift)
        if (blocks := demodulator.num_blocks - 1) <= warmup:
            raise ValueError(
                f"it ends {max(blocks, 0)} blocks into the burst, within the warm-up of {warmup}: "
                "record for longer"
            )
        faults = samples.faults(demodulator.first_sample, demodulator.end_sample, progress)
        score = _score(demodulator, burst, kind, options, warmup, progress)
        report = {
            "format_version": FORMAT_VERSION,
            "recording": samples.name,
            "receiver": name,
            **_figures(demodulator, burst, score, sign),
            "iq_swapped": samples.is_swapped,
            "warnings": faults + _warnings(demodulator, burst, samples, score),
        }
        if out is not None:
            draw_report(Path(out, "report.png"), report, samples, demodulator, burst, score)
            write_atomically(Path(out, "report.json"), f"{json.dumps(report, indent=1)}\n".encode())
    for message in report["warnings"]:
        warn(message)
    return report


def _blind(name: str, options: dict[str, Any]) -> Receiver:
    kind = find_receiver(name)
    if kind.waveform != "differential" or kind.csi != "none":
        raise ValueError(f"receiver: {name!r} needs pilots or the channel. Choose a blind one")
    declared = {option.name: option for option in kind.options}
    for key, value in options.items():
        if key not in declared:
            raise ValueError(f"{key} has no effect here: receiver {name!r} does not take it")
        options[key] = declared[key].check(value)
    return kind


def _score(
    demodulator: Demodulator,
    burst: Burst,
    kind: Receiver,
    options: Mapping[str, Any],
    warmup: int,
    progress: Progress,
) -> Score:
    load_backend()
    from iqi_sionna.recordings.bursts.detection import decisions

    by_block, by_subcarrier, shown = [], np.zeros(len(burst.offsets), int), list[Any]()
    for first, bits, symbols in decisions(demodulator, burst, kind, options, progress):
        wrong = np.sum(bits != burst.bits(first, len(bits)), axis=(1, 3))
        counted = slice(max(warmup + 1 - first, 0), None)
        by_block.append(wrong.sum(axis=1, dtype=np.int32))
        by_subcarrier += wrong[counted].sum(axis=0)
        shown += list(symbols[counted][: SHOWN_BLOCKS - len(shown)])
    return Score(warmup, np.concatenate(by_block)[1:], by_subcarrier, np.array(shown))


def _figures(demodulator: Demodulator, burst: Burst, score: Score, sign: int) -> dict[str, Any]:
    blocks, errors = len(score.by_block) - score.warmup, int(score.by_subcarrier.sum())
    bits = blocks * 2 * len(burst.offsets) * burst.num_bits_per_symbol
    mixers, share = demodulator.mixers, demodulator.prefix_correlation

    def each(values: list[float]) -> Any:
        return values[0] if len(values) == 1 else values

    def db(ratio: float) -> float:
        return 10 * math.log10(max(ratio, 1e-20))

    return {
        "ber": errors / bits,
        "bit_errors": errors,
        "bits": bits,
        "blocks": blocks,
        "warmup_blocks": score.warmup,
        "start_sample": demodulator.first_sample,
        "cfo_hz": demodulator.cfo_hz,
        "sample_clock_ppm": demodulator.clock_ppm[0],
        "sample_clock_ppm_uncertainty": demodulator.clock_ppm[1],
        "rx_irr_db": each([-db(abs(mixer.gamma_r) ** 2) for mixer in mixers]),
        "dc_offset_db": each([db(mixer.dc.power / mixer.power) for mixer in mixers]),
        "shift": each([sign * shift + 0.0 for shift in demodulator.shifts]),
        "snr_db": db(share / (1 - share) * burst.fft_size / len(burst.offsets)),
    }


def _warnings(
    demodulator: Demodulator, burst: Burst, samples: Recording, score: Score
) -> list[str]:
    found, blocks = [], len(score.by_block)
    if samples.is_swapped:
        found.append("I and Q are swapped, or the spectrum is inverted. That was undone")
    if blocks < burst.blocks:
        found.append(f"the burst is cut: the recording holds {blocks} of its {burst.blocks} blocks")
    counted = score.by_block[score.warmup :] / (2 * len(burst.offsets) * burst.num_bits_per_symbol)
    width = min(LOST_BLOCKS, len(counted))
    if (is_lost := np.convolve(counted, np.ones(width) / width, "valid") > LOST_BER).any():
        found.append(
            f"the signal is lost in {is_lost.mean():.0%} of the burst, first near block "
            f"{score.warmup + int(is_lost.argmax()) + 1}. Samples may have been dropped, the "
            "sender may have stopped, or the SNR is far too low"
        )
    seconds = (demodulator.end_sample - demodulator.first_sample) / burst.sample_rate
    apart = min(abs(demodulator.cfo_hz - shift * burst.sample_rate) for shift in demodulator.shifts)
    if 2 * apart * seconds < LEAST_TURNS:
        found.append(
            "without a carrier offset, a TX image passes in part for the RX's, so rx_irr_db may be "
            f"wrong. Tune the two ends {LEAST_TURNS / seconds:.2g} Hz or more apart"
        )
    return found
