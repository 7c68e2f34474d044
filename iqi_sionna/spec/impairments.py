"""The table of impairments that have settings. It names the layers, and so needs no TensorFlow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from iqi_sionna._support.limits import MAX_FFT_SIZE
from iqi_sionna.spec.setting import Setting

# In the signal's order: behind the TX mixer, between the channel and the noise, and behind the RX
# mixer.
Position = Literal["tx", "antenna", "rx"]
POSITIONS: tuple[Position, ...] = ("tx", "antenna", "rx")


@dataclass(frozen=True)
class BuiltInImpairment:
    """A layer on time samples, which a link has if any of its settings is given."""

    # As `folder.file:Class` under `iqi_sionna.layers`. It gets the settings as arguments, and
    # `sample_rate` and `signal_power` if it takes them.
    layer: str
    position: Position
    settings: tuple[Setting, ...]

    def given(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Its own settings among `values`."""
        names = (setting.name for setting in self.settings)
        return {name: values[name] for name in names if values.get(name) is not None}


TIMING_OFFSET = Setting(
    "timing_offset", int, "samples late, up to one symbol", default=0, low=0, high=2 * MAX_FFT_SIZE
)
LINEWIDTH_HZ = Setting(
    "linewidth_hz", float, "of Wiener phase noise, both ends together", default=0.0, low=0, high=1e9
)
DC_OFFSET_DB = Setting(
    "dc_offset_db", float, "against the mean received signal (none)", low=-200, high=60
)

IMPAIRMENTS = [
    BuiltInImpairment("hardware.timing_offset:TimingOffset", "antenna", (TIMING_OFFSET,)),
    BuiltInImpairment("hardware.oscillator:PhaseNoise", "antenna", (LINEWIDTH_HZ,)),
    BuiltInImpairment("hardware.dc_offset:DCOffset", "rx", (DC_OFFSET_DB,)),
]


def impairment_settings(*positions: Position) -> dict[str, Setting]:
    """The settings of the impairments at these positions, or else of all."""
    chosen = (each for each in IMPAIRMENTS if each.position in (positions or POSITIONS))
    return {setting.name: setting for each in chosen for setting in each.settings}
