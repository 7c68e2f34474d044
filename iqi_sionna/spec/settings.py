"""The settings of a link, each declared once.

A declaration has the setting's type, default, bounds and description, any `Need` without which it
has no effect, and a `Via` if a `Link` has no argument of its name. Experiment files, flags, the
manual's table and the messages of `Link` and `make_channel` follow from it. A receiver's options
are declared with the receiver, and an impairment's settings with the impairment.
"""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field

from iqi_sionna._support import limits
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES, DelayProfile
from iqi_sionna.spec.constellation import MODULATIONS
from iqi_sionna.spec.imbalance import CONVENTIONS
from iqi_sionna.spec.impairments import impairment_settings
from iqi_sionna.spec.mixers import Mixers
from iqi_sionna.spec.needs import (
    CODE,
    DECIBELS,
    DIFFERENTIAL,
    FADING,
    MOTION,
    NAMED_RECEIVER,
    OWN_CHANNEL_ESTIMATE,
    PILOTS,
    PROFILE,
    RAYLEIGH,
    SPREAD,
    TDL,
    TDL_OR_CDL,
    TIME_DOMAIN,
    Need,
    Values,
)
from iqi_sionna.spec.numerology import NUMEROLOGIES
from iqi_sionna.spec.receivers import RECEIVERS
from iqi_sionna.spec.sampling import read_sampling
from iqi_sionna.spec.setting import one_of

DOMAINS = ("auto", "frequency", "time")
SYNC_MODES = ("none", "blind")


@dataclass(frozen=True)
class Via:
    """How a `Link` takes a setting that is not one of its arguments."""

    # It completes the sentence "Give ...".
    text: str
    # The setting's name in the function that makes the channel or the grid.
    argument: str = ""


def _channel(argument: str) -> Via:
    return Via(f"channel_model=make_channel(name, {argument}=...)", argument)


def _grid(argument: str) -> Via:
    return Via(f"resource_grid=make_resource_grid({argument}=...)", argument)


def _field(default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, **bounds)


_CALL = Via("it to the link's call, or to sweep")
_FROM_DB = Via("tx_iqi or rx_iqi=Imbalance.from_db(...)")
_FROM_IRR = Via("tx_iqi or rx_iqi=Imbalance.from_irr(...)")
_FILTERS = Via("tx_iqi or rx_iqi=imbalance.with_filters(...)")
_Irr = Annotated[float | None, Field(gt=0, le=200), _FROM_IRR]
_Skew = Annotated[float | None, Field(ge=-0.5, le=0.5), _FILTERS]
_Taps = Annotated[tuple[float, ...] | None, _FILTERS]
_Numerology = Annotated[str, one_of("numerology", NUMEROLOGIES)]
_Sync = Annotated[str, one_of("sync", SYNC_MODES)]
_IQI = "moderate, severe, dB,degrees or measure's .json; a/b gives each antenna its own"


class LinkSettings(BaseModel):
    """A link and its SNR. A setting of `None` leaves the choice to the link."""

    receiver: str = _field(
        "differential",
        "".join(f"{name}: {x.summary}; " for name, x in RECEIVERS.items()) + "or your own",
    )
    modulation: Annotated[str, one_of("modulation", MODULATIONS), Via("constellation=...")] = (
        _field("qpsk", f"{', '.join(MODULATIONS)}; QAM for the coherent receivers")
    )
    snr_db: Annotated[float | None, _CALL] = _field(
        None,
        "mean signal power over noise power, on each used subcarrier of an RX antenna",
        ge=-50,
        le=200,
    )
    ebno_db: Annotated[float | None, _CALL] = _field(
        None, "Eb/N0, charging each link its overhead", ge=-50, le=200
    )
    blocks: Annotated[int, Via("num_blocks=...")] = _field(
        100, "counted blocks in a frame", ge=1, le=limits.MAX_BLOCKS
    )
    warmup_blocks: int | None = _field(
        None, "uncounted blocks before them (100, or 700 with pb)", ge=0, le=limits.MAX_BLOCKS
    )
    sampling: Annotated[str | None, BeforeValidator(read_sampling)] = _field(
        None, "deep-fades draws rare fades on purpose, and weighs them (plain)"
    )

    tx_iqi: Mixers = _field("none", _IQI, validate_default=True)
    rx_iqi: Mixers = _field("none", _IQI, validate_default=True)
    iqi_convention: Annotated[str, one_of("convention", CONVENTIONS), _FROM_DB, DECIBELS] = _field(
        "datasheet", "what dB,degrees mean: datasheet or paper"
    )
    irr_db: _Irr = _field(None, "amplitude imbalance at both ends, as an IRR")
    tx_irr_db: _Irr = _field(None, "the same at the TX alone")
    rx_irr_db: _Irr = _field(None, "the same at the RX alone")
    tx_gain_db: Annotated[float | None, _FROM_DB] = _field(
        None, "the TX's amplitude imbalance, as a number to sweep"
    )
    tx_phase_deg: Annotated[float | None, _FROM_DB] = _field(
        None, "the TX's phase imbalance, as a number to sweep"
    )
    rx_gain_db: Annotated[float | None, _FROM_DB] = _field(
        None, "the RX's amplitude imbalance, as a number to sweep"
    )
    rx_phase_deg: Annotated[float | None, _FROM_DB] = _field(
        None, "the RX's phase imbalance, as a number to sweep"
    )
    tx_spread: str | None = _field(
        None, "dB,degrees: standard deviations about the TX mixer, for each frame and antenna"
    )
    rx_spread: str | None = _field(None, "the same about the RX mixer")
    device: Annotated[int | None, SPREAD] = _field(
        None, "a number, for which the spreads give fixed mixers", ge=0, le=limits.MAX_DEVICE
    )
    tx_skew: _Skew = _field(None, "samples by which Q lags I at the TX, up to 0.5")
    rx_skew: _Skew = _field(None, "samples by which Q lags I at the RX, up to 0.5")
    tx_i_filter: _Taps = _field(None, "real FIR taps of the TX I branch")
    tx_q_filter: _Taps = _field(None, "real FIR taps of the TX Q branch")
    rx_i_filter: _Taps = _field(None, "real FIR taps of the RX I branch")
    rx_q_filter: _Taps = _field(None, "real FIR taps of the RX Q branch")

    channel: Annotated[str | DelayProfile, Via("channel_model=...")] = _field(
        "rayleigh", f"{', '.join(CHANNEL_NAMES)}, or a CSV file"
    )
    speed_kmh: Annotated[float, _channel("speed_kmh"), FADING] = _field(
        0.0, "speed of the receiver", ge=0, le=30_000
    )
    carrier_ghz: Annotated[float, _channel("carrier_frequency"), MOTION] = _field(
        2.5, "carrier frequency, for the Doppler shift", gt=0, le=1000
    )
    delay_spread_ns: Annotated[float | None, _channel("delay_spread"), TDL_OR_CDL] = _field(
        None, f"RMS delay spread ({limits.DEFAULT_DELAY_SPREAD_NS})", gt=0, le=1e5
    )
    antenna_correlation: Annotated[float | None, _channel("antenna_correlation"), TDL] = _field(
        None, "between neighbours at both ends (0)", ge=0, le=0.999
    )
    k_factor_db: Annotated[float | None, _channel("k_factor_db"), PROFILE] = _field(
        None, "a line of sight, over all of a profile's scattered power (none)", ge=-100, le=100
    )
    rx_antennas: Annotated[int, _channel("num_rx_ant")] = _field(
        1, "number of RX antennas", ge=1, le=limits.MAX_RX_ANTENNAS
    )

    numerology: Annotated[_Numerology | None, _grid("numerology")] = _field(
        None, f"a standard's grid: {', '.join(NUMEROLOGIES)}"
    )
    subcarriers: Annotated[int | None, _grid("subcarriers")] = _field(
        None, "to fill, in place of guards; fft_size grows to fit", ge=2, le=limits.MAX_FFT_SIZE - 2
    )
    fft_size: Annotated[int, _grid("fft_size")] = _field(
        64, "subcarriers, with guards", ge=8, le=limits.MAX_FFT_SIZE
    )
    guard_carriers: Annotated[int, _grid("guard_carriers")] = _field(
        0, "empty subcarriers on each side, besides DC and index 0", ge=0
    )
    cyclic_prefix: Annotated[int | None, _grid("cyclic_prefix_length")] = _field(
        None, "in samples (a quarter of the FFT size)", ge=0
    )
    subcarrier_spacing_khz: Annotated[float, _grid("subcarrier_spacing")] = _field(
        78.125, "subcarrier spacing", ge=0.1, le=10_000
    )
    domain: Annotated[str, one_of("domain", DOMAINS)] = _field(
        "auto",
        "auto shows all interference; frequency hides it; time is Sionna's filter of sinc pulses",
    )
    cfo_hz: Annotated[float | None, TIME_DOMAIN] = _field(None, "carrier frequency offset (0)")
    sync: Annotated[_Sync | None, OWN_CHANNEL_ESTIMATE, TIME_DOMAIN] = _field(
        None, "blind undoes offsets of carrier, DC and timing, and phase noise (none)"
    )
    coderate: float | None = _field(
        None, "of a 5G LDPC code (uncoded)", ge=limits.CODERATES[0], le=limits.CODERATES[1]
    )
    codeword_length: Annotated[int | None, CODE] = _field(
        None,
        f"most bits in a codeword ({limits.DEFAULT_CODEWORD_LENGTH})",
        ge=limits.CODEWORD_LENGTHS[0],
        le=limits.CODEWORD_LENGTHS[1],
    )


def _declared(kind: type) -> dict[str, list[Any]]:
    """Return the notes of this kind in each setting's declaration, if it has any."""
    found: dict[str, list[Any]] = {}
    for name, field in LinkSettings.model_fields.items():
        for note in field.metadata:
            if isinstance(note, kind):
                found.setdefault(name, []).append(note)
    return found


_NEEDS = _declared(Need)
_VIAS = {name: via for name, (via,) in _declared(Via).items()}
_ARGUMENTS = {name: via.argument for name, via in _VIAS.items() if via.argument}

# What to give a `Link` in place of a setting, or of an argument of its channel or grid.
LINK_ADVICE = {key: via.text for name, via in _VIAS.items() for key in (name, via.argument) if key}
# The needs by the names of arguments in Python, with those that only Python can miss.
ARGUMENT_NEEDS = {_ARGUMENTS.get(name, name): needs for name, needs in _NEEDS.items()}
ARGUMENT_NEEDS |= {
    "bandwidth": [RAYLEIGH],
    "reference": [DIFFERENTIAL],
    "receiver_options": [NAMED_RECEIVER],
    "pilot_boost_db": [PILOTS],
    "tracking_pilots": [PILOTS],
}


def setting_needs() -> dict[str, list[Need]]:
    """Return the needs of the link's own settings and of the impairments' settings."""
    return _NEEDS | {name: [TIME_DOMAIN] for name in impairment_settings()}


def needing_samples(values: Values) -> list[str]:
    """Return the settings among `values` that act on time samples."""
    names = [name for name, needs in setting_needs().items() if TIME_DOMAIN in needs]
    given = {name: values[name] for name in names if values.get(name) is not None}
    # The values may still be as the user has written them.
    return [name for name, x in given.items() if TIME_DOMAIN.concerns(str(x).strip().lower())]
