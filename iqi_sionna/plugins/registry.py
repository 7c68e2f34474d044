"""Receivers by name: ours, those that were registered, and those of installed packages."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from importlib import metadata
from typing import Any

from iqi_sionna._support.checks import known_name, whole
from iqi_sionna._support.limits import MAX_BLOCKS
from iqi_sionna._support.warnings import warn
from iqi_sionna.plugins.sources import sources_of
from iqi_sionna.spec.receivers import PILOT_BLOCK_OPTIONS, RECEIVERS, Receiver
from iqi_sionna.spec.setting import Setting

ENTRY_POINTS = "iqi_sionna.receivers"
_KINDS = {"bool": bool, "int": int, "float": float, "str": str}

registered: dict[str, Receiver] = {}


def register_receiver(
    name: str,
    build: Callable[..., Any],
    *,
    warmup_blocks: int = 0,
    options: Mapping[str, Any] | Iterable[str] = (),
    waveform: str = "differential",
) -> None:
    """Give a receiver of your own a name, for links, experiments and the command line.

    Args:
        name: of letters, digits, `-`, `_` and `.`. Registering it again replaces the receiver.
        build: `build(resource_grid, num_bits_per_symbol, **options)` returns the receiver: a layer,
            model or function from the grid `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`,
            with or without `no`, to LLRs `[batch, n]`.
        warmup_blocks: what it needs to settle. These are not counted.
        options: defaults by name, or names alone, besides the keyword arguments of `build`. Each
            becomes a flag and a key of experiment files.
        waveform: `differential`, or `pilots` for the coherent one. `build` then gets
            `pilot_spacing` and `pilot_boost_db` too, and `tracking_pilots` if it has that argument.

    >>> def build(resource_grid, num_bits_per_symbol, hard_out=False):
    ...     from iqi_sionna.layers import DifferentialDetector
    ...     return DifferentialDetector(resource_grid, num_bits_per_symbol, hard_out=hard_out)
    >>> register_receiver("plain", build)
    >>> from iqi_sionna.simulation import Experiment
    >>> curve = {"receiver": "plain", "hard_out": True, "snr_db": 9}
    >>> Experiment(curve=[curve]).plan()[0].label
    'plain, hard_out True, snr_db 9'
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name.strip()):
        raise ValueError(f"a receiver's name has letters, digits, '-', '_' and '.', got {name!r}")
    name = name.strip().lower()
    if name in RECEIVERS:
        raise ValueError(f"{name!r} is a built-in receiver: choose another name")
    new = describe(build, warmup_blocks, options, waveform)
    modules = [getattr(each.build, "__module__", None) for each in (registered.get(name, new), new)]
    if modules[0] != modules[1]:
        warn(f"receiver {name!r} of {modules[0]} is replaced by that of {modules[1]}")
    registered[name] = new


def describe(
    build: Callable[..., Any],
    warmup_blocks: int = 0,
    options: Mapping[str, Any] | Iterable[str] = (),
    waveform: str = "differential",
) -> Receiver:
    """Return the kind of receiver that `build` makes."""
    try:
        signature = inspect.signature(build)
        signature.bind_partial("resource_grid", "num_bits_per_symbol")
    except (TypeError, ValueError):
        raise ValueError(
            "a receiver is made by a function build(resource_grid, num_bits_per_symbol, "
            f"**options), got {build!r}"
        ) from None
    settings = {each.name: each for each in _keyword_settings(signature)}
    for name in [options] if isinstance(options, str) else options:
        if not re.fullmatch(r"[a-z][a-z0-9_]*", str(name)):
            raise ValueError(f"an option's name is in lower case, with underscores: not {name!r}")
        if isinstance(options, Mapping):
            settings[name] = _setting(name, options[name])
        settings.setdefault(name, _setting(name, None))
    has_pilots = known_name("waveform", waveform, ("differential", "pilots")) == "pilots"
    for pilot in PILOT_BLOCK_OPTIONS if has_pilots else ():
        if settings.get(pilot.name, pilot).default in (None, pilot.default):
            settings[pilot.name] = pilot
    try:
        signature.bind_partial("resource_grid", "num_bits_per_symbol", **settings)
    except TypeError as error:
        raise ValueError(f"the receiver's function does not take its options: {error}") from None
    return Receiver(
        waveform="pilots" if has_pilots else "differential",
        warmup_blocks=whole("warmup_blocks", warmup_blocks, 0, MAX_BLOCKS),
        options=tuple(settings.values()),
        build=build,
        sources=sources_of(build),
    )


def _keyword_settings(signature: inspect.Signature) -> Iterable[Setting]:
    for each in list(signature.parameters.values())[2:]:
        default = None if each.default is each.empty else each.default
        is_plain = default is None or isinstance(default, bool | int | float | str)
        is_keyword = each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)
        if is_plain and is_keyword and each.name.islower() and not each.name.startswith("_"):
            yield _setting(each.name, default, each.annotation)


def _setting(name: str, default: Any, annotation: Any = None) -> Setting:
    named = str(getattr(annotation, "__name__", annotation)).removesuffix(" | None")
    # A default of 1 does not say that 0.5 is wrong.
    guess = int | float if type(default) is int else _KINDS.get(type(default).__name__, object)
    return Setting(name, _KINDS.get(named, guess), "your own option", default)


def as_registered(build: Callable[..., Any]) -> Receiver:
    """Return what `build` was registered with, or else the defaults."""
    return next((each for each in registered.values() if each.build is build), describe(build))


def loaded_receivers() -> dict[str, Receiver]:
    """Ours, then those that users have registered so far."""
    return RECEIVERS | registered


def load_entry_point(name: str) -> None:
    """Register the receiver of this name, if an installed package offers one."""
    name = name.strip().lower()
    if name in loaded_receivers():
        return
    for entry in metadata.entry_points(group=ENTRY_POINTS):
        if entry.name.lower() == name and name not in registered:
            try:
                build = entry.load()
            except Exception as error:
                raise ValueError(
                    f"receiver {name!r} does not load from {entry.value}: {error!r}"
                ) from error
            if name not in registered:
                registered[name] = as_registered(build)


def receiver_name(name: object) -> str:
    """Return the name in lower case, if it is known. It imports nothing but an entry point."""
    cleaned = str(name).strip().lower()
    load_entry_point(cleaned)
    if cleaned in loaded_receivers():
        return cleaned
    installed = [entry.name.lower() for entry in metadata.entry_points(group=ENTRY_POINTS)]
    try:
        return known_name("receiver", name, dict.fromkeys([*loaded_receivers(), *installed]))
    except ValueError as error:
        raise ValueError(
            f"{error}. For one of your own, call register_receiver in a module, and import that "
            "or name it with --plugin"
        ) from None


def find_receiver(name: str) -> Receiver:
    """Return the receiver of this name, in any letter case."""
    name = receiver_name(name)
    return loaded_receivers()[name]
