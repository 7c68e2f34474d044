"""Loads the users' modules that a command line names, before its flags are parsed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Annotated

import typer

from iqi_sionna.plugins.modules import import_plugin, import_receiver
from iqi_sionna.plugins.registry import load_entry_point
from iqi_sionna.simulation.experiment.schema import about

PluginFlag = Annotated[
    list[str] | None,
    typer.Option(metavar="MODULE", help="import a module that calls register_receiver"),
]


def load_plugins(arguments: Sequence[str]) -> None:
    """Import what `--plugin` and `--receiver` name, so that its options can be flags."""
    with about("--plugin"):
        for module in _values("--plugin", arguments):
            import_plugin(module)
    takes_receivers = bool(arguments) and arguments[0] in ("ber", "receive")
    with about("receiver"):
        for name in _values("--receiver", arguments) if takes_receivers else ():
            (import_receiver if ":" in name else load_entry_point)(name)


def _values(flag: str, arguments: Sequence[str]) -> Iterator[str]:
    for before, argument in pairwise(arguments):
        if before == flag or argument.startswith(f"{flag}="):
            yield from argument.removeprefix(f"{flag}=").split(",")
