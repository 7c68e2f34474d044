"""What a setting needs to have an effect, and the rule that finds the settings without one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from iqi_sionna.spec.parts import ChannelSpec

# A link's settings by name, and as `kind` its `Receiver`.
Values = Mapping[str, Any]


@dataclass(frozen=True)
class Need:
    """A condition on a link's other settings, without which a setting has no effect."""

    # It completes the sentence "it needs ...".
    text: str
    is_met: Callable[[Values], Any] = field(compare=False)
    # The setting's value that asks for nothing, and so needs nothing.
    off: Any = None
    # Whether it goes without saying that a curve which does not meet it ignores the setting.
    is_evident: bool = False

    def concerns(self, value: Any) -> bool:
        """Return whether the setting asks for anything with this value."""
        return value is not None and (self.off is None or value != self.off)

    def message(self, name: str, where: str = "here") -> str:
        """Return the sentence that tells a user of the setting `name`."""
        return f"{name} has no effect {where}: it needs {self.text}"


Needs = Mapping[str, Sequence[Need]]


def unmet_needs(values: Values, needs: Needs) -> dict[str, Need]:
    """Return the given settings that have no effect, each with the first need that it misses."""
    unmet: dict[str, Need] = {}
    for name, own in needs.items():
        for need in own:
            if need.concerns(values.get(name)) and not need.is_met(values):
                unmet.setdefault(name, need)
    return unmet


def one_receiver_of(names: Sequence[str]) -> Need:
    """Return the need of an option that these receivers have."""
    return Need(f"receiver {' or '.join(names)}", lambda x: x["receiver"] in names, is_evident=True)


def _family(values: Values) -> str:
    return ChannelSpec(values["channel"]).family


def _has_decibels(values: Values) -> bool:
    numbers = (f"{end}_{x}" for end in ("tx", "rx") for x in ("gain_db", "phase_deg", "spread"))
    is_given = any(values[name] is not None for name in numbers)
    return bool(is_given or values["tx_iqi"].has_decibels or values["rx_iqi"].has_decibels)


FADING = Need("a channel that fades", lambda x: x["channel"] != "awgn", off=0)
# The statistics of `umi` and `uma` depend on the carrier even at rest.
MOTION = Need("a speed above 0", lambda x: x["speed_kmh"] or _family(x) in ("umi", "uma"))
RAYLEIGH = Need("the channel 'rayleigh'", lambda x: x["channel"] == "rayleigh")
TDL = Need("a TDL channel, tdl-a to tdl-e", lambda x: _family(x) == "tdl")
TDL_OR_CDL = Need(
    "a TDL or CDL channel whose name does not fix it", lambda x: _family(x) in ("tdl", "cdl")
)
PROFILE = Need(
    "the channel rayleigh, or a delay profile", lambda x: ChannelSpec(x["channel"]).has_profile
)
DECIBELS = Need("an imbalance given as dB,degrees", _has_decibels)
SPREAD = Need(
    "tx_spread or rx_spread", lambda x: x["tx_spread"] is not None or x["rx_spread"] is not None
)
CODE = Need("a coderate", lambda x: x["coderate"] is not None, is_evident=True)
DIFFERENTIAL = Need("a differential link", lambda x: x["kind"].waveform == "differential", "auto")
PILOTS = Need("a pilot_spacing", lambda x: x["kind"].waveform == "pilots")
NAMED_RECEIVER = Need("a receiver by name", lambda x: x["receiver"])
TIME_DOMAIN = Need("a domain other than 'frequency'", lambda x: x["domain"] != "frequency", "none")
OWN_CHANNEL_ESTIMATE = Need(
    "a blind or a pilot-aided receiver", lambda x: x["kind"].takes_sync, off="none"
)
