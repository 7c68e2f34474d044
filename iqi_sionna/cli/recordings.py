"""The commands `transmit`, `receive` and `measure`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich.progress import Progress as Bar

from iqi_sionna import recordings
from iqi_sionna._support.warnings import recorded
from iqi_sionna.cli.display import console, say
from iqi_sionna.cli.plugins import PluginFlag
from iqi_sionna.model.imbalance import CONVENTIONS
from iqi_sionna.recordings.recording import Progress
from iqi_sionna.simulation.output.points import rate_text

Source = Annotated[
    Path, typer.Argument(help="a SigMF pair or archive, .npy, or raw .cf32, .cs16, .cs8, .cu8")
]
Format = Annotated[
    str | None, typer.Option("--format", help="cf32, cs16, cs8 or cu8, if the name does not tell")
]


@contextmanager
def _watching() -> Iterator[Progress]:
    """A progress bar on a terminal, and afterwards the warnings."""
    screen = console(stderr=True)
    bar = Bar(console=screen, transient=True, disable=not screen.is_terminal)
    with recorded(mute=True) as warnings, bar:
        task = bar.add_task("Opening", total=1)
        yield lambda name, share: bar.update(task, description=name, completed=share)
    for warning in warnings:
        say(f"Warning: {warning}", stderr=True, style="yellow")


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
) -> None:
    """Write a burst for two antennas as SigMF, for a radio to send."""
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
            progress=progress,
        )
    say(f"Saved {meta} and {meta.with_suffix('.sigmf-data')}")
    rate = fft_size * subcarrier_spacing_khz / 1e3
    say(f"Send its two interleaved cf32 channels, and record, at {rate:.10g} MS/s")


def receive_command(
    recording: Source,
    sent: Annotated[Path, typer.Option(help="the .sigmf-meta that transmit wrote")],
    receiver: Annotated[str, typer.Option(help="a blind one, or my_module:build")] = "pair",
    out: Annotated[Path | None, typer.Option(help="output folder (results/<name>)")] = None,
    warmup_blocks: Annotated[int | None, typer.Option(help="uncounted (the receiver's)")] = None,
    raw_format: Format = None,
    sample_rate: Annotated[float | None, typer.Option(help="of a raw file, in Hz")] = None,
    plugin: PluginFlag = None,
    **flags: Any,
) -> None:
    """Find a burst in a recording, synchronise blindly, and count its bit errors."""
    out = out or Path("results", recording.stem)
    with _watching() as progress:
        report = recordings.receive(
            recording,
            sent,
            receiver,
            out,
            receiver_options={name: value for name, value in flags.items() if value is not None},
            warmup_blocks=warmup_blocks,
            raw_format=raw_format,
            sample_rate=sample_rate,
            progress=progress,
        )
    irr, dc = (
        "/".join(f"{x:.1f}" for x in np.ravel(report[k])) for k in ("rx_irr_db", "dc_offset_db")
    )
    say(f"BER {rate_text(report['ber'])}: {report['bit_errors']:,} of {report['bits']:,} bits")
    say(f"Burst at sample {report['start_sample']:,}, with an SNR near {report['snr_db']:.0f} dB")
    clock = "{sample_clock_ppm:+.0f} ± {sample_clock_ppm_uncertainty:.0f} ppm".format(**report)
    say(f"Carrier offset {report['cfo_hz']:.0f} Hz, sample clock {clock}")
    say(f"RX IRR {irr} dB, DC offset {dc} dB")
    say(f"Saved report.json and report.png in {out}")


def measure_command(
    recording: Source,
    as_json: Annotated[bool, typer.Option("--json", help="print JSON")] = False,
    channel: Annotated[int, typer.Option(help="of a recording with several")] = 0,
    raw_format: Format = None,
) -> None:
    """Measure the DC offset and RX imbalance in a recording of noise or an off-centre signal."""
    with _watching() as progress:
        found = recordings.measure(
            recording, channel=channel, raw_format=raw_format, progress=progress
        )
    if as_json:
        print(json.dumps(found, indent=1))
        return
    say(
        f"{found['samples']:,} samples of channel {channel}, of {found['channels']}; 95 % intervals"
    )
    if found["irr_db_high"] is None:
        say(f"IRR above {found['irr_db_low'] or np.inf:.1f} dB: no imbalance shows")
    else:
        say("IRR {irr_db:.2f} dB ({irr_db_low:.2f} to {irr_db_high:.2f})".format(**found))
    for convention in CONVENTIONS:
        text = "{amplitude_db:.3f} ± {amplitude_db_uncertainty:.3f} dB, {phase_deg:.2f} ± "
        text += "{phase_deg_uncertainty:.2f} degrees"
        say(f"In the {convention} convention: {text.format(**found[convention])}")
    level = "none" if found["dc_offset_db"] is None else f"{found['dc_offset_db']:.1f} dB"
    say(f"dc = {complex(*found['dc']):.4g} ± {found['dc_uncertainty']:.2g} ({level})")
    say(f"gamma_r = {complex(*found['gamma_r']):.5f} ± {found['gamma_r_uncertainty']:.2g}")
    say("To correct: z - dc + gamma_r conj(z - dc)")
