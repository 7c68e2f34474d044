"""The defaults and the parsing that `Link(...)` and experiments share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from iqi_sionna._support.checks import finite, known_name
from iqi_sionna.spec.grid import Grid
from iqi_sionna.spec.impairments import impairment_settings
from iqi_sionna.spec.parts import Frozen, MixerSpec, ReceiverSpec
from iqi_sionna.spec.receivers import PILOT_SPACING, SLOW_PILOT_SPACING, Receiver
from iqi_sionna.spec.settings import SYNC_MODES
from iqi_sionna.spec.spread import Spread, device_mixers


def resolve_receiver(name: str, kind: Receiver, options: Mapping[str, Any]) -> ReceiverSpec:
    """Describe a built-in or registered receiver. An option in text is read as its flag is."""
    parsed = dict(options)
    for option in kind.options:
        if isinstance(parsed.get(option.name), str) and option.kind is not object:
            try:
                parsed[option.name] = option.check(parsed[option.name])
            except ValueError:
                # A user's function may take a word in place of a number.
                if kind.build is None:
                    raise
    return ReceiverSpec(name, kind, Frozen(kind) if kind.build else None, Frozen(parsed))


def resolve_warmup(receiver: ReceiverSpec, usual: int) -> int:
    """Return the `usual` warm-up, or a longer one if the receiver's options need it."""
    return max(usual, receiver.kind.settling_blocks(receiver.options.value))


def widest_pilot_spacing(kind: Receiver, grid: Grid, doppler_hz: float) -> int:
    """Return the default number of blocks between pilots, at this largest Doppler shift."""
    periods_in_a_block = 2 * doppler_hz / grid.symbol_rate
    if periods_in_a_block * SLOW_PILOT_SPACING <= kind.periods_between_pilots:
        return SLOW_PILOT_SPACING
    return max(int(kind.periods_between_pilots / periods_in_a_block), 2)


def lacks_pilot_spacing(receiver: ReceiverSpec) -> bool:
    """Tell whether a receiver by name needs a spacing, and the user has stated none."""
    is_stated = receiver.options.value.get(PILOT_SPACING.name) is not None
    return PILOT_SPACING in receiver.kind.options and not is_stated


def resolve_pilots(receiver: ReceiverSpec, grid: Grid, doppler_hz: float) -> ReceiverSpec:
    """Return the receiver with the spacing that suits the channel, unless it has one."""
    if not lacks_pilot_spacing(receiver):
        return receiver
    spacing = widest_pilot_spacing(receiver.kind, grid, doppler_hz)
    return replace(receiver, options=Frozen(receiver.options.value | {PILOT_SPACING.name: spacing}))


def resolve_mixer(
    mixer: MixerSpec, spread: Spread | None, device: int | None, num_rx_ant: int
) -> MixerSpec:
    """Return the mixer with its `spread`, or the fixed mixers that a `device` draws from it."""
    if spread is None:
        return mixer
    name = mixer.name.replace("iqi", "spread")
    if mixer.custom:
        raise ValueError(f"{name} needs {mixer.name} as an Imbalance. A layer takes spread= itself")
    spread.check_about(name, mixer.imbalances)
    is_rx = mixer.name == "rx_iqi"
    antennas = num_rx_ant if is_rx else 2
    # A wrong number of values is left to `LinkSpec`, which refuses it.
    if device is None or len(mixer.imbalances) not in (1, antennas):
        return replace(mixer, spread=spread)
    return replace(
        mixer, imbalances=device_mixers(device, is_rx, mixer.imbalances, spread, antennas)
    )


def resolve_front_end(values: Mapping[str, Any]) -> Frozen:
    """Return those of `cfo_hz`, `sync` and the impairments' settings that `values` gives."""
    front_end = {
        name: setting.check(values[name])
        for name, setting in impairment_settings().items()
        if values.get(name) is not None
    }
    if values.get("cfo_hz"):
        front_end["cfo_hz"] = finite("cfo_hz", values["cfo_hz"])
    if known_name("sync", values.get("sync") or "none", SYNC_MODES) == "blind":
        front_end["sync"] = "blind"
    return Frozen(front_end)
