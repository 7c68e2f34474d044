"""Flags made from the models that experiment files use, so that the two cannot drift apart."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import wraps
from typing import Annotated, Any

import typer

from iqi_sionna.plugins.registry import loaded_receivers
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.schema import Schema
from iqi_sionna.simulation.experiment.settings import (
    Settings,
    fields_as_settings,
    known_needs,
    known_settings,
    option_users,
)
from iqi_sionna.spec.impairments import impairment_settings
from iqi_sionna.spec.setting import Setting

# The help panel that starts at each of these settings.
_PANELS = {
    "receiver": "Link",
    "tx_iqi": "I/Q imbalance",
    "channel": "Channel",
    "numerology": "Waveform and code",
    "frames": "Stopping",
    "device": "Resources",
}


def settings_of(*models: type[Schema]) -> dict[str, Setting]:
    """Return what these models take, with the options of the receivers that are known by now."""
    found: dict[str, Setting] = {}
    for model in models:
        own = known_settings() if model is Settings else fields_as_settings(model)
        if model is Resources and "device" in found:
            text = "auto, cpu or gpu; or numbers, for each of which the spreads give fixed mixers"
            own["device"] = replace(own["device"], description=f"{text}. Give it twice for both")
            del found["device"]
        found |= own
    return found


def needs_text(name: str) -> str:
    """Return what a link's setting needs to have an effect, or "" if it always has one."""
    return " and ".join(need.text for need in known_needs().get(name, ()))


def blind_options() -> dict[str, Setting]:
    """Return the options of the receivers that can run on a recording."""
    settings, kinds = settings_of(Settings), loaded_receivers()
    return {
        name: settings[name]
        for name, users in option_users().items()
        if any(kinds[user].waveform == "differential" for user in users)
    }


def default_text(value: Any) -> str:
    """Return a default as a user would write it."""
    if isinstance(value, bool | float):
        return str(value).lower() if isinstance(value, bool) else f"{value:g}"
    return "" if value is None else str(value)


def with_flags(
    command: Callable[..., None], settings: Mapping[str, Setting], **defaults: str
) -> Callable[..., None]:
    """Give the command an option for each setting. Its `**flags` get them as text, or `None`."""
    *parameters, _ = inspect.signature(command).parameters.values()
    panels = _PANELS | dict.fromkeys(impairment_settings(), "Other impairments")
    panels |= {"cfo_hz": "Other impairments", "coderate": "Waveform and code"}
    panels |= dict.fromkeys(option_users(), "Receiver options")
    panel = None
    for name, setting in settings.items():
        panel = panels.get(name, panel)
        default = default_text(defaults.get(name, setting.default))
        # `device` is also a processor, which needs nothing.
        needs = "" if name == "device" else needs_text(name)
        option = typer.Option(
            help=setting.description
            + (f" ({default})" if default else "")
            + (f"; needs {needs}" if needs else ""),
            metavar="N" if setting.is_numeric else "TEXT",
            show_default=False,
            rich_help_panel=panel,
        )
        text: Any = list[str] if name == "device" else str
        annotation = Annotated[text | None, option]
        kind = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, kind, default=None, annotation=annotation))

    @wraps(command)
    def flagged(**arguments: Any) -> None:
        command(**arguments)

    vars(flagged).pop("__wrapped__")
    flagged.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flagged.__annotations__ = {each.name: each.annotation for each in parameters}
    return flagged


def given(flags: dict[str, Any], model: type[Schema]) -> dict[str, Any]:
    """Return the flags of this model that were set."""
    values = flags.get("device")
    if values:
        # A word is a processor, and a number a set of mixers.
        words = [x for x in values if x.strip()[:1].isalpha() or "snr_db" not in flags]
        numbers = ",".join(x for x in values if x not in words)
        last_word = words[-1] if words else None
        flags = flags | {"device": (numbers if model is Settings else last_word) or None}
    return {name: flags[name] for name in model.known_keys() if flags.get(name) is not None}


def as_flags(message: str, names: Iterable[str]) -> str:
    """Spell the names of settings in `message` as flags, where they cannot be plain words."""
    for name in names:
        plain_word = rf"^{name}(?=:| has no)|(?<=[:;] its ){name}(?= is )"
        pattern = rf"(?<![\w'/-]){name}(?![\w'/])" if "_" in name else plain_word
        message = re.sub(pattern, "--" + name.replace("_", "-"), message)
    return message
