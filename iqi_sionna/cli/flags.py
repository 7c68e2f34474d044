"""Flags made from the models that experiment files use, so that the two cannot drift apart."""

import inspect
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, TypeVar

import typer
from pydantic import BaseModel

from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.settings import NUMERIC_SETTINGS, Settings
from iqi_sionna.simulation.spec.stop import Stop

Command = TypeVar("Command", bound=Callable[..., None])

# The help panel that starts at each of these settings.
_PANELS = {
    "receiver": "Link",
    "tx_iqi": "I/Q imbalance",
    "channel": "Channel",
    "fft_size": "Waveform and code",
    "forgetting": "Receiver options",
    "frames": "Stopping",
    "device": "Resources",
}
_NAMES = [name for model in (Settings, Stop, Resources) for name in model.model_fields]


def with_flags(*models: type[BaseModel], **defaults: str) -> Callable[[Command], Command]:
    """Give a command's `**flags` one option for each field. They arrive as text, or `None`."""

    def decorate(command: Command) -> Command:
        *parameters, _ = inspect.signature(command).parameters.values()
        panel = None
        for name, field in (item for model in models for item in model.model_fields.items()):
            panel = _PANELS.get(name, panel)
            default = defaults.get(name, field.default)
            is_number = name in NUMERIC_SETTINGS or field.annotation in (int, float, int | None)
            option = typer.Option(
                help=(field.description or "") + ("" if default is None else f" ({default})"),
                metavar="N" if is_number else "TEXT",
                show_default=False,
                rich_help_panel=panel,
            )
            annotation = Annotated[str | None, option]
            kind = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, kind, default=None, annotation=annotation))
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    return decorate


def given(flags: dict[str, Any], model: type[BaseModel]) -> dict[str, Any]:
    """The flags of this model that were set."""
    return {name: flags[name] for name in model.model_fields if flags.get(name) is not None}


def as_flags(message: str, names: Iterable[str] = _NAMES) -> str:
    """`message` with the names of settings spelt as flags, where they cannot be plain words."""
    for name in names:
        pattern = rf"(?<![\w'/-]){name}(?![\w'/])" if "_" in name else rf"^{name}(?=:| has no)"
        message = re.sub(pattern, "--" + name.replace("_", "-"), message)
    return message
