"""The commands `transmit`, `receive`, `measure` and `correct`."""

import hashlib
import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.progress import Progress as Bar

from iqi_sionna import recordings
from iqi_sionna._support.warnings import recorded
from iqi_sionna.cli.display import console, say, show_warning
from iqi_sionna.cli.plugins import PluginFlag
from iqi_sionna.recordings.files.recording import Progress
from iqi_sionna.recordings.files.sigmf_files import DATA, META, stem_of
from iqi_sionna.simulation.results.points import rate_text
from iqi_sionna.spec.imbalance import CONVENTIONS

_FILES = "SigMF, .wav, .npy, .mat, or raw samples such as .cf32, .cs16, .cs8, .cu8"
Source = Annotated[Path, typer.Argument(help=_FILES)]
Format = Annotated[
    str | None,
    typer.Option("--format", help="cf32, cs16, cs8, cu8 or cu16, if the name does not tell"),
]
Rate = Annotated[float | None, typer.Option(help="in Hz, if the file does not state it")]
Variable = Annotated[str | None, typer.Option(help="the one with the samples, in a .mat file")]
Shift = Annotated[
    float | None,
    typer.Option(help="where the mixer's centre lies in the band (found from the signal)"),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="replace a file with other contents")]
_PARTS = (
    "{amplitude_db:.3f} ± {amplitude_db_uncertainty:.3f} dB, "
    "{phase_deg:.2f} ± {phase_deg_uncertainty:.2f} degrees"
)
# The older radios' `rx_frontend.v` applies half of the value that it is given.
_UHD_FACTORS = {"an X300 or X310": 1, "an N200, N210, USRP2 or B100": 2}


@contextmanager
def _watching() -> Iterator[Progress]:
    """Show a progress bar on a terminal, and afterwards the warnings."""
    screen = console(stderr=True)
    bar = Bar(console=screen, transient=True)
    # Older releases of Rich leave an empty line in a log, even for a bar that is disabled.
    with recorded(mute=True) as warnings, bar if screen.is_terminal else nullcontext():
        task = bar.add_task("Opening", total=1)
        yield lambda name, share: bar.update(task, description=name, completed=share)
    for warning in warnings:
        show_warning(warning)


def transmit_command(
    out: Annotated[Path, typer.Option(help="the two files' name, without a suffix")] = Path("tx"),
    modulation: Annotated[str, typer.Option(help="bpsk, qpsk, 8psk or 16psk")] = "qpsk",
    fft_size: Annotated[int, typer.Option(help="subcarriers, with guards")] = 64,
    guard_carriers: Annotated[int, typer.Option(help="empty subcarriers on each side")] = 6,
    cyclic_prefix: Annotated[
        int | None, typer.Option(help="in samples (a quarter of the FFT size)")
    ] = None,
    subcarrier_spacing_khz: Annotated[float, typer.Option(help="sets the sample rate")] = 78.125,
    blocks: Annotated[int, typer.Option(help="of data, with the receiver's warm-up")] = 1000,
    seed: Annotated[int, typer.Option(help="decides the bits and the reference block")] = 1,
    antennas: Annotated[int, typer.Option(help="2, or 1 for a radio with one TX channel")] = 2,
    raw_format: Annotated[str, typer.Option("--format", help="cf32, cs16 or cs8")] = "cf32",
    full_scale: Annotated[
        float | None, typer.Option(help="where the radio's samples end: 2048 for a bladeRF's cs16")
    ] = None,
    split: Annotated[bool, typer.Option("--split", help="a file for each antenna")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a burst as SigMF, for a radio to send."""
    with _watching() as progress:
        meta = recordings.transmit(
            out,
            modulation=modulation,
            fft_size=fft_size,
            guard_carriers=guard_carriers,
            cyclic_prefix=cyclic_prefix,
            subcarrier_spacing_khz=subcarrier_spacing_khz,
            blocks=blocks,
            seed=seed,
            antennas=antennas,
            raw_format=raw_format,
            full_scale=full_scale,
            split=split,
            overwrite=overwrite,
            progress=progress,
        )
    stems = [f"{stem_of(out)}-{each}" for each in range(antennas)] if split else [stem_of(meta)]
    for stem in stems:
        say(f"Saved {stem}{META} and {stem}{DATA}")
    layout = (
        "one channel" if antennas == 1 else "two channels" if split else "two interleaved channels"
    )
    rate = fft_size * subcarrier_spacing_khz / 1e3
    say(f"Send the {layout} of {raw_format}, and record, at {rate:.10g} MS/s")
    say(f"Then receive with --sent {meta}")


def receive_command(
    recording: Annotated[list[Path], typer.Argument(help=f"{_FILES}; or one for each RX antenna")],
    sent: Annotated[Path, typer.Option(help="the .sigmf-meta that transmit wrote")],
    receiver: Annotated[str, typer.Option(help="a blind one, or my_module:build")] = "pair",
    out: Annotated[
        Path | None, typer.Option(help="output folder (results/<name>-<digest>)")
    ] = None,
    warmup_blocks: Annotated[int | None, typer.Option(help="uncounted (the receiver's)")] = None,
    shift_hz: Shift = None,
    raw_format: Format = None,
    sample_rate: Rate = None,
    variable: Variable = None,
    plugin: PluginFlag = None,
    **flags: Any,
) -> None:
    """Find a burst in a recording, synchronise blindly, and count its bit errors."""
    with _watching() as progress, tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "report")
        report = recordings.receive(
            recording,
            sent,
            receiver,
            out or draft,
            receiver_options={name: value for name, value in flags.items() if value is not None},
            warmup_blocks=warmup_blocks,
            shift_hz=shift_hz,
            raw_format=raw_format,
            sample_rate=sample_rate,
            variable=variable,
            progress=progress,
        )
        if out is None:
            # Named by what it holds, so that no other recording's or receiver's report replaces it.
            digest = hashlib.sha256(json.dumps(report).encode()).hexdigest()[:8]
            out = Path("results", f"{recording[0].stem}-{digest}")
            shutil.copytree(draft, out, dirs_exist_ok=True)
    irr, dc = (
        "/".join(f"{x:.1f}" for x in np.ravel(report[k])) for k in ("rx_irr_db", "dc_offset_db")
    )
    say(f"BER {rate_text(report['ber'])}: {report['bit_errors']:,} of {report['bits']:,} bits")
    say(f"Burst at sample {report['start_sample']:,}, with an SNR near {report['snr_db']:.0f} dB")
    clock = "{sample_clock_ppm:+.0f} ± {sample_clock_ppm_uncertainty:.0f} ppm".format(**report)
    say(f"Carrier offset {report['cfo_hz']:.0f} Hz, sample clock {clock}")
    say(f"RX IRR {irr} dB, DC offset {dc} dB")
    if np.any(report["shift"]):
        shifts = "/".join(f"{x:.6g}" for x in np.ravel(report["shift"]))
        say(f"The mixer's centre is shifted by {shifts} cycles per sample")
    say(f"Saved report.json and report.png in {out}")


def measure_command(
    recording: Source,
    as_json: Annotated[bool, typer.Option("--json", help="print JSON")] = False,
    channel: Annotated[int, typer.Option(help="of a recording with several")] = 0,
    start: Annotated[int, typer.Option(help="the first sample to measure")] = 0,
    count: Annotated[int | None, typer.Option(help="samples to measure (up to a retuning)")] = None,
    plot: Annotated[Path | None, typer.Option(help="a .png, .pdf or .svg file to draw")] = None,
    shift_hz: Shift = None,
    raw_format: Format = None,
    sample_rate: Rate = None,
    variable: Variable = None,
) -> None:
    """Measure the DC offset and the RX imbalance over the band, best from an off-centre signal."""
    with _watching() as progress:
        found = recordings.measure(
            recording,
            channel=channel,
            start=start,
            count=count,
            plot=plot,
            shift_hz=shift_hz,
            raw_format=raw_format,
            sample_rate=sample_rate,
            variable=variable,
            progress=progress,
        )
    if as_json:
        print(json.dumps(found, indent=1))
        return
    _say_measurement(found)
    if plot:
        say(f"Saved {plot}")


def _say_measurement(found: dict[str, Any]) -> None:
    say("{samples:,} samples of channel {channel}, of {channels}; 95 % intervals".format(**found))
    shift, delay = found["shift"], found["delay_samples"]
    if delay:
        say(f"{'Q lags I' if delay > 0 else 'I lags Q'} by a whole sample. With that undone:")
    if shift:
        hz = f", or {shift * found['sample_rate']:.6g} Hz" if found["sample_rate"] else ""
        say(f"The mixer's centre is shifted by {shift:.6g} cycles per sample{hz}")
    if found["irr_db_high"] is None:
        say(f"IRR above {found['irr_db_low']:.1f} dB: no flat imbalance shows")
    else:
        say("IRR {irr_db:.2f} dB ({irr_db_low:.2f} to {irr_db_high:.2f})".format(**found))
    if found["skew_samples"] is None:
        say("Skew unknown, so the IRR over the band may be far lower")
    else:
        skew = "Skew {skew_samples:.4f} ± {skew_samples_uncertainty:.4f} samples".format(**found)
        say(f"{skew}, with the whole one" if delay else skew)
    if any(found["coefficients"][2:]):
        worst = min(found["band"], key=lambda row: row["irr_db"] or np.inf)
        say("Lowest IRR {irr_db:.2f} dB, at {frequency:.3f} cycles per sample".format(**worst))
    if found["skew_samples"] and any(found["coefficients"][2:]) and not shift:
        centre = _PARTS.format(**found["centre"]["datasheet"])
        say(f"At the centre of the band: {centre} (datasheet), to use with the skew")
        say("The rest is for the frequencies of this signal, where the skew adds to the phase")
    for convention in () if shift else CONVENTIONS:
        say(f"In the {convention} convention: {_PARTS.format(**found[convention])}")
    level = "none" if found["dc_offset_db"] is None else f"{found['dc_offset_db']:.1f} dB"
    say(f"dc = {complex(*found['dc']):.4g} ± {found['dc_uncertainty']:.2g} ({level})")
    say(f"gamma_r = {complex(*found['gamma_r']):.5f} ± {found['gamma_r_uncertainty']:.2g}")
    moved = ", with z moved back by the shift" if shift else ""
    say(f"A flat correction is z - dc + gamma_r conj(z - dc){moved}; `correct` follows the band")
    if found["uhd_iq_balance"]:
        for radios, factor in _UHD_FACTORS.items():
            a, b = factor * np.array(found["uhd_iq_balance"])
            say(f"For UHD on {radios}: set_rx_iq_balance(complex({a:.6f}, {b:.6f}))")
    for note in found["notes"]:
        say(f"Note: {note}")


def correct_command(
    recording: Source,
    out: Annotated[Path, typer.Option(help="the file to write; its suffix names its format")],
    using: Annotated[
        Path | None, typer.Option(help="what measure --json printed (measure this recording)")
    ] = None,
    channel: Annotated[int | None, typer.Option(help="the only one to write (all)")] = None,
    keep_dc: Annotated[bool, typer.Option("--keep-dc", help="leave the DC offset alone")] = False,
    overwrite: Overwrite = False,
    shift_hz: Shift = None,
    raw_format: Format = None,
    sample_rate: Rate = None,
    variable: Variable = None,
) -> None:
    """Write a recording without its DC offset and RX image, where they show clearly."""
    lines: list[str] = []
    with _watching() as progress:
        recordings.correct(
            recording,
            out,
            using=using,
            channel=channel,
            keep_dc=keep_dc,
            overwrite=overwrite,
            shift_hz=shift_hz,
            raw_format=raw_format,
            sample_rate=sample_rate,
            variable=variable,
            progress=progress,
            report=lines.append,
        )
    for line in (*lines, f"Saved {out}"):
        say(line)
