"""The command line. Help, input errors and `theory` do not load TensorFlow."""

import io
import os
import sys
import warnings
from importlib import metadata
from typing import Annotated

import typer

from iqi_sionna.backend import DISTRIBUTIONS, backend_name
from iqi_sionna.cli.analysis import theory_command
from iqi_sionna.cli.check import check_command
from iqi_sionna.cli.commands import (
    DEFAULT_RECEIVERS,
    DEFAULT_SNRS,
    ber_command,
    plot_command,
    run_command,
)
from iqi_sionna.cli.display import say, show_warning
from iqi_sionna.cli.flags import as_flags, blind_options, settings_of, with_flags
from iqi_sionna.cli.plugins import load_plugins
from iqi_sionna.cli.recordings import (
    correct_command,
    measure_command,
    receive_command,
    transmit_command,
)
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.store.merging import OtherSettingsError
from iqi_sionna.simulation.workers.starting import set_own_threads

__all__ = ["main"]


def _resume(arguments: list[str]) -> str:
    resumes = arguments[0] in ("ber", "run")
    return ". What was saved is intact, and the same command resumes from it" if resumes else ""


def _make_app() -> typer.Typer:
    """It is made for each command line, whose plug-ins bring flags of their own."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    defaults = {"receiver": DEFAULT_RECEIVERS, "snr_db": DEFAULT_SNRS}
    app.command("ber")(with_flags(ber_command, settings_of(Settings, Stop, Resources), **defaults))
    app.command("run")(with_flags(run_command, settings_of(Stop, Resources)))
    app.command("transmit")(transmit_command)
    app.command("receive")(with_flags(receive_command, blind_options()))
    app.command("measure")(measure_command)
    app.command("correct")(correct_command)
    app.command("theory")(theory_command)
    app.command("plot")(plot_command)
    app.command("check")(with_flags(check_command, settings_of(Resources)))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        name = DISTRIBUTIONS[backend_name()]
        say(f"{name} {metadata.version(name)}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="show the version")
    ] = False,
) -> None:
    """BER of differential Alamouti STBC-OFDM with I/Q imbalance."""


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, 1 for a failure of the machine, and 130 after Ctrl-C."""
    arguments = sys.argv[1:] if arguments is None else arguments
    set_own_threads()
    os.environ["KERAS_BACKEND"] = backend_name()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An ASCII locale has no "±", which is no reason to fail.
        sys.stdout.reconfigure(errors="replace")
    try:
        load_plugins(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = lambda text, *_, **__: show_warning(text)
            _make_app()(arguments, prog_name="iqi-sionna")
    except ValueError as error:
        # A file's keys are not flags, so `run` keeps their spelling.
        models = (Stop, Resources) if arguments[0] == "run" else (Settings, Stop, Resources)
        names = [*settings_of(*models), "target_ber", "target_bler"]
        say(f"Error: {as_flags(str(error), names)}", stderr=True, style="red")
        if isinstance(error, OtherSettingsError):
            # Unwrapped, so that it can be pasted.
            print(*getattr(error, "__notes__", ()), file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        cause = f"cannot write {error.filename}: {error.strerror}" if error.filename else error
        say(f"Error: {cause}{_resume(arguments)}", stderr=True, style="red")
        sys.exit(1)
    except SystemExit as stop:
        if stop.code == 130:
            say(f"Interrupted{_resume(arguments)}", stderr=True)
        raise
