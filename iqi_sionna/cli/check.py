"""The command `check`."""

from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from iqi_sionna.cli import display
from iqi_sionna.cli.flags import given
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.planning.plan import PointPlan
from iqi_sionna.simulation.results.points import rate_text
from iqi_sionna.simulation.self_check import Finding, check, speeds


def check_command(
    speed: Annotated[
        bool, typer.Option("--speed", help="print rates and batch sizes, and check no BER")
    ] = False,
    **flags: Any,
) -> None:
    """Check this machine: every receiver's BER against a reference, and that a seed repeats.

    It takes some minutes, and exits with 1 on a mismatch.
    """
    resources = Resources(**given(flags, Resources))
    with display.watching() as progress:
        # The cases' IRRs are of no interest here.
        progress.introduced = True
        findings: Any
        findings, result = (speeds if speed else check)(resources, progress)
    display.console().print(_speed_table(findings) if speed else _table(findings))
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    display.say("QPSK on Vehicular A at 200 km/h. Rates are million resource elements a second")
    display.say(f"Device: {result.device}, with {versions}")
    if speed:
        display.say("The rates are one worker's, past compiling. Run check alone to test the BERs")
        return
    failed = [finding.name for finding in findings if not finding.passes]
    if failed:
        display.say(
            f"FAILED: {', '.join(failed)}. Do not trust results from this set-up", style="red"
        )
        raise typer.Exit(1)
    display.say(f"Passed: all {len(findings)} cases match their reference and repeat")


def _empty_table(*headers: str) -> Table:
    table = Table("case", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for header in headers:
        table.add_column(header, justify="right", no_wrap=True)
    return table


def _speed_table(plans: list[PointPlan]) -> Table:
    table = _empty_table("batch size", "frames a second", "rate")
    for plan in plans:
        frames, rate = f"{plan.rate / plan.frame.elements:,.0f}", f"{plan.rate / 1e6:.1f}"
        table.add_row(plan.point.label, str(plan.point.batch_size), frames, rate)
    return table


def _table(findings: list[Finding]) -> Table:
    table = _empty_table("BER", "reference", "off by", "allowed", "repeats", "rate", "verdict")
    for finding in findings:
        table.add_row(
            finding.name,
            rate_text(finding.ber),
            rate_text(finding.reference),
            f"{finding.ber / finding.reference - 1:+.1%}",
            f"{finding.tolerance:.1%}",
            "yes" if finding.repeats else "NO",
            f"{finding.rate / 1e6:.1f}",
            "ok" if finding.passes else "MISMATCH",
        )
    return table
