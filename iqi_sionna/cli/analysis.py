"""The command `theory`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from iqi_sionna import theory
from iqi_sionna.cli.display import console, say
from iqi_sionna.simulation.experiment import overlays
from iqi_sionna.simulation.experiment.schema import about
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.experiment.values import parse_numbers, read_measurements

_IQI = "none, moderate, severe or dB,degrees"


def theory_command(
    modulation: Annotated[
        str, typer.Option(help="bpsk to 16psk; if coherent, 16qam to 256qam")
    ] = "qpsk",
    snr_db: Annotated[str, typer.Option(help="20,30 or start:step:stop")] = "0:5:40",
    tx_iqi: Annotated[str, typer.Option(help=_IQI)] = "none",
    rx_iqi: Annotated[str, typer.Option(help=_IQI)] = "none",
    iqi_convention: Annotated[str, typer.Option(help="datasheet or paper")] = "datasheet",
    tx_irr_db: Annotated[float | None, typer.Option(help="TX imbalance, as an IRR")] = None,
    rx_irr_db: Annotated[float | None, typer.Option(help="RX imbalance, as an IRR")] = None,
    rx_antennas: Annotated[int, typer.Option(help="for the exact BER")] = 1,
    coherent: Annotated[bool, typer.Option("--coherent", help="coherent detection")] = False,
    target_ber: Annotated[float | None, typer.Option(help="show the IRR that it needs")] = None,
) -> None:
    """Print the analysis for static Rayleigh fading: BERs, floors, losses and required IRRs."""
    with about("snr_db"):
        snrs = parse_numbers(snr_db)
    link = {
        "receiver": "coherent" if coherent else "differential",
        "modulation": modulation,
        "tx_iqi": tx_iqi,
        "rx_iqi": rx_iqi,
        "iqi_convention": iqi_convention,
        "tx_irr_db": tx_irr_db,
        "rx_irr_db": rx_irr_db,
        "rx_antennas": rx_antennas,
    }
    link = read_measurements(link)
    settings, *_ = (Settings(**link, snr_db=snr) for snr in snrs)
    if len(settings.imbalances("tx") + settings.imbalances("rx")) > 2:
        raise ValueError("the analysis takes one imbalance for each end, not one for each antenna")
    if target_ber is not None and (rx_antennas > 1 or settings.is_qam):
        raise ValueError("target_ber: the approximation is for one RX antenna, and for PSK")
    reasons: dict[str, int] = {}

    def cell(form: str, formula: Callable[..., Any], *args: Any, **kwargs: Any) -> str:
        try:
            return form.format(float(formula(*args, **kwargs)))
        except theory.OutOfRangeError as error:
            return f"out of range [{reasons.setdefault(str(error), len(reasons) + 1)}]"

    bits = settings.num_bits_per_symbol
    headers = ["SNR dB", "exact, no imbalance", "approximation", "closed form"]
    sides = ("tx", "rx", "both") if target_ber is not None else ()
    headers += [f"IRR needed, {side}" for side in sides]
    curves = Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False)
    for snr in snrs:
        formulas = ("exact", "integral", "closed-form")
        bers = [cell("{:.3e}", overlays.evaluate, name, settings, snr) for name in formulas]
        needs = target_ber, snr, bits
        irrs = [
            cell("{:.2f} dB", theory.required_irr_db, *needs, side=side, coherent=coherent)
            for side in sides
        ]
        curves.add_row(f"{snr:g}", *bers, *irrs)

    say(f"{settings.modulation.upper()}, {settings.receiver} detection, static Rayleigh fading")
    figures = Table(box=None, show_header=False, pad_edge=False)
    for name, text in _figures(settings, coherent, cell).items():
        figures.add_row(name, text)
    console().print(curves, figures)
    for reason, number in reasons.items():
        say(f"[{number}] {reason}")
    say(
        "All but the exact BER and the TX floor is the paper's approximation: check a design "
        "with 'iqi-sionna ber'"
    )


def _figures(settings: Settings, coherent: bool, cell: Callable[..., str]) -> dict[str, str]:
    bits, db = settings.num_bits_per_symbol, partial(cell, "{:.2f} dB")
    # The arguments that the formulas of a floor or a loss share.
    link = {"num_bits_per_symbol": bits, "coherent": coherent}
    tx, rx = (settings.imbalances(end)[0].irr_db for end in ("tx", "rx"))
    figures = {"TX IRR": f"{tx:.2f} dB", "RX IRR": f"{rx:.2f} dB"}
    if settings.is_qam:
        return figures
    figures["TX IRR below which a floor is possible"] = db(theory.threshold_irr_db, **link)
    if settings.rx_antennas > 1:
        return figures
    rate = partial(cell, "{:.3e}", **link)
    if tx < math.inf:
        figures["SNR loss from TX imbalance"] = db(theory.tx_snr_loss_db, tx, **link)
        figures["TX floor"] = rate(overlays.tx_floor, settings.imbalances("tx")[0])
        if not coherent:
            figures["SNR loss after ideal compensation"] = db(theory.compensated_snr_loss_db, tx)
    if rx < math.inf:
        figures["RX floor"] = rate(theory.rx_floor, rx)
        figures["RX floor, closed form"] = rate(theory.rx_floor, rx, closed_form=True)
        figures["SNR at which the RX floor sets in"] = db(theory.floor_onset_snr_db, rx)
        if bits > 2:
            gap = db(theory.rx_floor_gap_db, 2, bits)
            figures["More RX IRR than QPSK needs for the same floor"] = gap
    return figures
