"""From a `Link`'s arguments, which may be layers and models, to the parts of its description."""

import inspect
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict
from typing import Any

from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import suggestion, whole
from iqi_sionna.backend.tensors import eagerly
from iqi_sionna.channels.survey import apparent_doppler_hz, survey
from iqi_sionna.layers import (
    CoherentDetector,
    GenieDetector,
    PilotPhaseSmoother,
    PilotPhaseTracker,
    RxIQI,
    TxIQI,
)
from iqi_sionna.layers.core.base import layer_class
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer, as_imbalances
from iqi_sionna.links.custom.parts import layers_in, model_inputs
from iqi_sionna.links.grid import make_resource_grid
from iqi_sionna.plugins.registry import find_receiver, loaded_receivers, receiver_name
from iqi_sionna.spec.constellation import PSK
from iqi_sionna.spec.domains import doppler_hz
from iqi_sionna.spec.grid import Grid
from iqi_sionna.spec.imbalance import Imbalance
from iqi_sionna.spec.parts import ChannelSpec, Frozen, MixerSpec, ReceiverSpec
from iqi_sionna.spec.payload import Frame
from iqi_sionna.spec.receivers import AFTER_STARTUP_BLOCKS, PILOT_OPTIONS, RECEIVERS, Receiver
from iqi_sionna.spec.resolver import lacks_pilot_spacing, resolve_receiver, resolve_warmup
from iqi_sionna.spec.settings import LINK_ADVICE

DEFAULT_BLOCKS = 100


def refuse_unknown(owner: str, names: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of `names` that is not `known`, and say what a link takes in its place."""
    options = {each.name for kind in loaded_receivers().values() for each in kind.options}
    advice = {name: f"receiver_options={{{name!r}: ...}}" for name in options} | LINK_ADVICE
    for name in names:
        if name not in known:
            hint = f" Give {advice[name]}" if name in advice else suggestion(name, known)
            raise ValueError(f"{owner} has no argument {name!r}.{hint}")


def describe_receiver(
    receiver: Any, options: Mapping[str, Any], is_differential: bool
) -> ReceiverSpec:
    """Describe a receiver that is given by its name, or as a layer or function."""
    if isinstance(receiver, str):
        name = receiver_name(receiver)
        kind = find_receiver(name)
        if (kind.waveform == "differential") != is_differential:
            other = "CoherentLink" if is_differential else "DifferentialLink"
            raise ValueError(f"receiver {name!r} belongs in a {other}")
        if "tracking_pilots" in options and kind.layers and kind.waveform != "pilots":
            raise ValueError(f"receiver {name!r} has no pilots, so it takes no tracking_pilots")
        return resolve_receiver(name, kind, options)
    if not callable(receiver):
        raise ValueError(f"receiver must be a name, a layer or a function, got {receiver!r}")
    if is_differential:
        is_genie = isinstance(receiver, GenieDetector)
        kind = Receiver(csi=RECEIVERS["genie"].csi) if is_genie else _blind_kind(receiver)
    elif pilots_of(receiver) or options.get("pilot_spacing") is not None:
        kind = Receiver(waveform="pilots")
    else:
        has_csi = isinstance(receiver, CoherentDetector)
        kind = Receiver(waveform="coherent", csi="channel" if has_csi else "none")
    unknown = options.keys() - {option.name for option in PILOT_OPTIONS}
    if unknown and not is_differential and not pilots_of(receiver):
        raise ValueError(f"receiver_options: {min(unknown)} needs a receiver by name")
    return ReceiverSpec("", kind, Frozen(receiver), Frozen(dict(options)))


def _blind_kind(receiver: Any) -> Receiver:
    """Return a kind that settles as the slowest of our adaptive layers within `receiver` does."""
    found = [(0, 0)]
    for kind in (each for each in RECEIVERS.values() if each.warmup_blocks):
        for layer in layers_in(receiver):
            if isinstance(layer, layer_class(kind.layers[0])):
                startup = getattr(layer, "startup_blocks", None)
                warmup = kind.warmup_blocks if startup is None else startup + AFTER_STARTUP_BLOCKS
                found.append((warmup, kind.learning_blocks))
    warmup, learning = max(found)
    return Receiver(warmup_blocks=warmup, learning_blocks=learning)


def pilots_of(receiver: Any) -> tuple[int, float, int] | None:
    """Return the settings of the pilots that a detector expects, also from within a model."""
    trackers = PilotPhaseTracker, PilotPhaseSmoother
    layers = (x for x in layers_in(receiver) or [receiver] if not isinstance(x, trackers))
    found = (getattr(layer, "pilots", None) for layer in layers)
    return next(((x.spacing, x.boost_db, x.tracking_pilots) for x in found if x), None)


def has_default_pilots(receiver: ReceiverSpec) -> bool:
    """Tell whether a receiver, by name or as layers, has pilots whose spacing nobody has stated."""
    layers = layers_in(receiver.custom.value) if receiver.custom else []
    is_default = any(getattr(layer, "has_default_spacing", False) for layer in layers)
    is_stated = receiver.options.value.get("pilot_spacing") is not None
    return lacks_pilot_spacing(receiver) or (is_default and not is_stated)


def channel_doppler_hz(channel: ChannelSpec, frame: Frame) -> float:
    """Return the largest Doppler shift, which a custom model may show only in a draw."""
    if channel.name == "awgn":
        return 0.0
    if channel.family != "custom":
        return doppler_hz(channel.speed_kmh, channel.carrier_frequency)
    # The survey refuses a model that a link cannot draw from.
    with eagerly():
        rx_antennas(channel, frame.precision)
        return apparent_doppler_hz(channel.model, frame.grid.symbol_rate)


def default_warmup(receiver: ReceiverSpec, grid: ResourceGrid | None, blocks: int | None) -> int:
    """Return the warm-up that the receiver needs, or its usual one if the grid is too short."""
    usual = receiver.kind.warmup_blocks
    if not receiver.name:
        return usual if _has_room(receiver, grid, blocks) else 0
    needed = resolve_warmup(receiver, usual)
    symbols = getattr(grid, "num_ofdm_symbols", math.inf)
    return needed if 2 * (1 + needed + (blocks or 1)) <= symbols else usual


def _has_room(receiver: ReceiverSpec, grid: ResourceGrid | None, blocks: int | None) -> bool:
    """Tell whether a custom receiver's warm-up fits the length that a grid or its input fixes."""
    inputs = model_inputs(receiver.custom.value) if receiver.custom else []
    own = next((x.shape[3] for x in inputs if len(x.shape) == 5), None)
    symbols = getattr(grid, "num_ofdm_symbols", own)
    if symbols is None:
        return True
    counted = symbols // 2 - 1 - receiver.kind.warmup_blocks
    if blocks is None and grid is not None:
        return counted > 0
    return counted == (blocks or DEFAULT_BLOCKS)


def describe_frame(
    grid: ResourceGrid | None, blocks: int | None, warmup: int, alphabet: Any, precision: str
) -> Frame:
    """Describe the frame of a `Psk` or `Qam` on this grid, or else on the default one."""
    warmup = whole("warmup_blocks", warmup)
    if blocks is not None:
        whole("num_blocks", blocks, 1)
    grid = make_resource_grid(1 + warmup + (blocks or DEFAULT_BLOCKS)) if grid is None else grid
    psk = {bits: name for name, bits in PSK.items()}
    modulation = alphabet.arguments.get("constellation") or psk[alphabet.num_bits]
    frame = Frame(Grid(**asdict(BlockLayout.of(grid))), warmup, modulation, precision)
    if frame.counted_blocks < 1 or blocks not in (None, frame.counted_blocks):
        raise ValueError(
            f"the grid has {frame.grid.num_blocks} blocks, but a frame is 1 + {warmup} "
            f"(warmup_blocks) + {blocks or 'at least 1'} (num_blocks): change one of the three"
        )
    return frame


def describe_mixer(name: str, given: Any, precision: str) -> MixerSpec:
    """Describe the argument `name`, which is imbalances, or a layer as its weights are now."""
    kind = {"tx_iqi": TxIQI, "rx_iqi": RxIQI}.get(name, WidelyLinearLayer)
    if not isinstance(given, kind):
        if name == "predistorter":
            raise ValueError(f"predistorter must be a PreDistorter, got {given!r}")
        return MixerSpec(name, as_imbalances(given), precision)
    if given.precision != precision:
        raise ValueError(f"{name} must have the link's precision, {precision!r}")
    # Of a predistorter, only the number of antennas matters to the description.
    imbalances = getattr(given, "imbalances", (Imbalance(),) * given.num_antennas)
    return MixerSpec(name, imbalances, precision, Frozen(given), given.spread)


def rx_antennas(channel: ChannelSpec, precision: str) -> int:
    """Return the number of RX antennas, which a custom model shows only in a draw."""
    return channel.num_rx_ant or survey(channel.model, 1.0, 1, precision, None).num_rx_ant


def custom_impairments(name: str, parts: Any) -> tuple[Any, ...]:
    """Return the argument `name` as a tuple of parts."""
    if parts is None:
        return ()
    listed = tuple(parts) if isinstance(parts, list | tuple) else (parts,)
    for part in listed:
        if not callable(part) or inspect.isclass(part):
            raise ValueError(
                f"{name} takes a list of layers, Sionna blocks or functions, got {part!r}"
            )
    return listed
