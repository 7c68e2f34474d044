"""The command line. Help, input errors and `theory` do not load TensorFlow."""

import os
import sys
from importlib import metadata
from typing import Annotated

import typer

from iqi_sionna.cli.analysis import theory_command
from iqi_sionna.cli.check import check_command
from iqi_sionna.cli.commands import ber_command, plot_command, run_command
from iqi_sionna.cli.display import say
from iqi_sionna.cli.flags import as_flags
from iqi_sionna.simulation.execution.workers import thread_settings
from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.stop import Stop

__all__ = ["main"]

_RESUME = "What was saved is intact, and the same command resumes from it"

_app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
_app.command("ber")(ber_command)
_app.command("run")(run_command)
_app.command("theory")(theory_command)
_app.command("plot")(plot_command)
_app.command("check")(check_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"iqi-sionna {metadata.version('iqi-sionna')}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="show the version")
    ] = False,
) -> None:
    """BER of differential Alamouti STBC-OFDM with I/Q imbalance."""


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, 1 for a failure of the machine, and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.update(thread_settings())
    try:
        _app(arguments, prog_name="iqi-sionna")
    except ValueError as error:
        # A file's keys are not flags, so `run` keeps their spelling.
        in_file = arguments[0] == "run"
        only = [[*Stop.model_fields, *Resources.model_fields]] if in_file else []
        say(f"Error: {as_flags(str(error), *only)}", stderr=True, style="red")
        sys.exit(2)
    except OSError as error:
        cause = f"cannot write {error.filename}: {error.strerror}" if error.filename else error
        resume = f". {_RESUME}" if arguments[0] in ("ber", "run") else ""
        say(f"Error: {cause}{resume}", stderr=True, style="red")
        sys.exit(1)
    except SystemExit as stop:
        if stop.code == 130:
            say(f"Interrupted. {_RESUME}", stderr=True)
        raise
