"""The `ber` command that adds to a saved result, for a user whose command did not fit it."""

import shlex
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from iqi_sionna.cli.flags import default_text
from iqi_sionna.simulation import Experiment, Result, load_result
from iqi_sionna.simulation.experiment.settings import known_settings
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.runner import joins
from iqi_sionna.spec.mixers import MIXER_SETTINGS

Flags = dict[str, Any]


def command_that_adds(
    folder: Path, link: Flags, others: Flags, build: Callable[[Flags, int], Experiment]
) -> str:
    """Return advice with a command that is checked against the folder, or "" if there is none.

    It keeps the user's values on the axis and receivers from `link`, and all `others` flags.
    If those have no rule for stopping, it takes the saved one.
    """
    saved = load_result(folder)
    # A result holds a measured mixer's values and not its file, so only the user can name that.
    measured = [
        name
        for name in MIXER_SETTINGS
        if any(isinstance(point.settings.get(name), dict | list) for point in saved.points)
    ]
    chosen = {name: link[name] for name in ("receiver", saved.axis, *measured) if name in link}
    flags = _saved_flags(saved) | chosen

    def fits(flags: Flags) -> bool:
        with suppress(ValueError):
            return joins(build(flags, saved.seed), saved)
        return False

    if not (saved.points and fits(flags)):
        return ""
    # The saved value of a setting may only be what the others imply.
    for name in sorted(flags.keys() - {"receiver", saved.axis}):
        shorter = {key: value for key, value in flags.items() if key != name}
        with suppress(ValueError):
            if _settings(build(shorter, saved.seed)) == _settings(build(flags, saved.seed)):
                flags = shorter
    if all(others.get(name) is None for name in Stop.model_fields):
        flags |= saved.stop.model_dump(exclude_defaults=True)
    flags |= {name: value for name, value in others.items() if value is not None}
    flags |= ({} if saved.seed == 1 else {"seed": saved.seed}) | {"out": folder}
    command = shlex.join(["iqi-sionna", "ber", *_words(flags)])
    return f"Or add to that run with this command, which has its settings:\n  {command}"


def _saved_flags(saved: Result) -> Flags:
    """Return the text of each setting that some point does not have at its default."""
    flags = {}
    for name, setting in known_settings().items():
        values = [point.settings[name] for point in saved.points if name in point.settings]
        if any(value != setting.default for value in values) or (values and name == "receiver"):
            flags[name] = ",".join(dict.fromkeys(map(_text, values)))
    return flags


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_text, value))
    # A default's short form could round.
    return repr(value).removesuffix(".0") if isinstance(value, float) else default_text(value)


def _settings(experiment: Experiment) -> list[Mapping[str, Any]]:
    return [planned.settings.values() for planned in experiment.plan()]


def _words(flags: Flags) -> list[str]:
    words = []
    for name, value in flags.items():
        for each in value if isinstance(value, list) else [value]:
            words += [f"--{name.replace('_', '-')}", str(each)]
    return words
