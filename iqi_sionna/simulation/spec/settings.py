"""Everything that decides one point of a curve. Flags and experiment files both come here."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator
from pydantic.functional_serializers import PlainSerializer

from iqi_sionna._support import limits
from iqi_sionna._support.checks import known_name
from iqi_sionna.model.constellation import MODULATIONS, NO_QAM, QAM
from iqi_sionna.model.delay_profile import CHANNEL_NAMES, DelayProfile, channel_family
from iqi_sionna.model.imbalance import CONVENTIONS, Imbalance
from iqi_sionna.model.impairments import impairment_settings
from iqi_sionna.model.numerology import (
    NUMEROLOGIES,
    fft_size_for,
    guards_for,
    mirror_pairs,
    unpaired_warnings,
)
from iqi_sionna.model.receivers import (
    AFTER_STARTUP_BLOCKS,
    NO_OWN_QAM,
    PILOT_OPTIONS,
    RECEIVERS,
    STARTUP_BLOCKS,
    Receiver,
    receiver_warnings,
)
from iqi_sionna.model.sampling import NEEDS_GAUSSIAN, read_sampling
from iqi_sionna.model.setting import Setting
from iqi_sionna.model.sync import SYNC_MODES, check_timing, sync_warnings, takes_sync
from iqi_sionna.plugins.digest import with_weight_files
from iqi_sionna.plugins.registry import find_receiver, loaded_receivers, receiver_name
from iqi_sionna.simulation.spec.resources import Resources
from iqi_sionna.simulation.spec.schema import Schema, about, check_keys, one_of
from iqi_sionna.simulation.spec.stop import Stop
from iqi_sionna.simulation.spec.values import (
    imbalance_text,
    irrs_db,
    parse_imbalances,
    parse_numbers,
)

# What a setting shapes, which tells the stages of a link that depend on it.
Part = Literal["frame", "channel", "code", "mixers", "receiver", "noise", "sampling"]


class _ProfileTable(Schema):
    delays_ns: list[float]
    powers_db: list[float]
    line_of_sight: int | None = None


def _read_channel(value: Any) -> str | DelayProfile:
    if isinstance(value, DelayProfile):
        value = _write_channel(value)
    if not isinstance(value, dict):
        return known_name("channel", value, CHANNEL_NAMES)
    table = _ProfileTable(**value)
    delays = tuple(delay / 1e9 for delay in table.delays_ns)
    return DelayProfile(delays, tuple(table.powers_db), table.line_of_sight)


def _write_channel(channel: str | DelayProfile) -> Any:
    if isinstance(channel, str):
        return channel
    delays_ns = [round(delay * 1e9, 6) for delay in channel.delays]
    table = {"delays_ns": delays_ns, "powers_db": list(channel.powers_db)}
    index = channel.line_of_sight
    return table if index is None else {**table, "line_of_sight": index}


def _grid_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """What `numerology` and `subcarriers` imply. Bad values are left to their fields."""
    defaults: dict[str, Any] = {}
    with suppress(TypeError, ValueError, OverflowError):
        if given.get("numerology") is not None:
            named = NUMEROLOGIES[known_name("numerology", given["numerology"], NUMEROLOGIES)]
            prefix = named.prefix_for(int(float(given.get("fft_size", named.fft_size))))
            defaults = {**named._asdict(), "cyclic_prefix": prefix}
            del defaults["has_dc_null"]
        elif given.get("subcarriers") is not None:
            defaults = {"fft_size": fft_size_for(int(float(given["subcarriers"])))}
    return defaults


def _field(part: Part, default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, json_schema_extra={"part": part}, **bounds)


Channel = Annotated[
    str | DelayProfile, PlainValidator(_read_channel), PlainSerializer(_write_channel)
]
ImbalanceText = Annotated[str, BeforeValidator(imbalance_text)]
Taps = Annotated[tuple[float, ...], BeforeValidator(parse_numbers)]
_IQI = "moderate, severe or dB,degrees; a/b gives each antenna its own"


class Settings(Schema):
    """A link and its SNR. `None` leaves the choice to the link.

    It also takes the settings that the impairments and the receivers declare.
    """

    model_config = ConfigDict(extra="allow")

    receiver: Annotated[str, BeforeValidator(receiver_name)] = _field(
        "receiver", "differential", f"{', '.join(RECEIVERS)}, or your own"
    )
    modulation: Annotated[str, one_of("modulation", MODULATIONS)] = _field(
        "frame", "qpsk", f"{', '.join(MODULATIONS)}; QAM for the coherent receivers"
    )
    snr_db: float | None = _field(
        "noise", None, "1 / no, per resource element and RX antenna", ge=-50, le=200
    )
    ebno_db: float | None = _field(
        "noise", None, "Eb/N0, charging each link its overhead", ge=-50, le=200
    )
    blocks: int = _field("frame", 100, "counted blocks in a frame", ge=1, le=limits.MAX_BLOCKS)
    warmup_blocks: int | None = _field(
        "frame",
        None,
        "uncounted blocks before them (100, or 700 with pb)",
        ge=0,
        le=limits.MAX_BLOCKS,
    )
    sampling: Annotated[str | None, BeforeValidator(read_sampling)] = _field(
        "sampling", None, "deep-fades draws rare fades on purpose, and weighs them (plain)"
    )

    tx_iqi: ImbalanceText = _field("mixers", "none", _IQI)
    rx_iqi: ImbalanceText = _field("mixers", "none", _IQI)
    iqi_convention: Annotated[str, one_of("convention", CONVENTIONS)] = _field(
        "mixers", "datasheet", "what dB,degrees mean: datasheet or paper"
    )
    irr_db: float | None = _field(
        "mixers", None, "amplitude imbalance at both ends, as an IRR", gt=0, le=200
    )
    tx_irr_db: float | None = _field("mixers", None, "the same at the TX alone", gt=0, le=200)
    rx_irr_db: float | None = _field("mixers", None, "the same at the RX alone", gt=0, le=200)
    tx_skew: float | None = _field(
        "mixers", None, "samples by which Q lags I at the TX, up to 0.5", ge=-0.5, le=0.5
    )
    rx_skew: float | None = _field(
        "mixers", None, "samples by which Q lags I at the RX, up to 0.5", ge=-0.5, le=0.5
    )
    tx_i_filter: Taps | None = _field("mixers", None, "real FIR taps of the TX I branch")
    tx_q_filter: Taps | None = _field("mixers", None, "real FIR taps of the TX Q branch")
    rx_i_filter: Taps | None = _field("mixers", None, "real FIR taps of the RX I branch")
    rx_q_filter: Taps | None = _field("mixers", None, "real FIR taps of the RX Q branch")

    channel: Channel = _field("channel", "rayleigh", f"{', '.join(CHANNEL_NAMES)}, or a CSV file")
    speed_kmh: float = _field("channel", 0.0, "speed of the receiver", ge=0, le=30_000)
    carrier_ghz: float = _field(
        "channel", 2.5, "carrier frequency, for the Doppler shift", gt=0, le=1000
    )
    delay_spread_ns: float | None = _field(
        "channel", None, f"of TDL and CDL ({limits.DEFAULT_DELAY_SPREAD_NS})", gt=0, le=1e5
    )
    antenna_correlation: float | None = _field(
        "channel", None, "of TDL, between neighbours at both ends (0)", ge=0, le=0.999
    )
    k_factor_db: float | None = _field(
        "channel",
        None,
        "a line of sight, over all of a profile's scattered power (none)",
        ge=-100,
        le=100,
    )
    rx_antennas: int = _field("frame", 1, "number of RX antennas", ge=1, le=limits.MAX_RX_ANTENNAS)

    numerology: Annotated[str, one_of("numerology", NUMEROLOGIES)] | None = _field(
        "frame", None, f"a standard's grid: {', '.join(NUMEROLOGIES)}"
    )
    subcarriers: int | None = _field(
        "frame",
        None,
        "to fill, in place of guards; fft_size grows to fit",
        ge=2,
        le=limits.MAX_FFT_SIZE - 2,
    )
    fft_size: int = _field("frame", 64, "subcarriers, with guards", ge=8, le=limits.MAX_FFT_SIZE)
    guard_carriers: int = _field(
        "frame", 0, "empty subcarriers on each side, besides DC and index 0", ge=0
    )
    cyclic_prefix: int | None = _field(
        "frame", None, "in samples (a quarter of the FFT size)", ge=0
    )
    subcarrier_spacing_khz: float = _field("frame", 78.125, "subcarrier spacing", ge=0.1, le=10_000)
    domain: Annotated[str, one_of("domain", ("frequency", "time"))] = _field(
        "frame",
        "frequency",
        "frequency, or time to show ICI and a short prefix; sync and what it undoes imply time",
    )
    cfo_hz: float | None = _field("channel", None, "carrier frequency offset (0)")
    sync: Annotated[str, one_of("sync", SYNC_MODES)] | None = _field(
        "receiver", None, "blind undoes offsets of carrier, DC and timing, and phase noise (none)"
    )
    coderate: float | None = _field(
        "code", None, "of a 5G LDPC code (uncoded)", ge=limits.CODERATES[0], le=limits.CODERATES[1]
    )
    codeword_length: int | None = _field(
        "code",
        None,
        f"most bits in a codeword ({limits.DEFAULT_CODEWORD_LENGTH})",
        ge=limits.CODEWORD_LENGTHS[0],
        le=limits.CODEWORD_LENGTHS[1],
    )

    @classmethod
    def known_keys(cls) -> Iterable[str]:
        return known_settings()

    @model_validator(mode="before")
    @classmethod
    def _check_declared(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        with about("receiver"):
            kind = find_receiver(data.get("receiver", "differential"))
        check_keys(data, known_settings())
        # Another receiver's option is left to that receiver's points.
        own = impairment_settings() | {option.name: option for option in run_options(kind)}
        declared = {
            name: own[name].check(data[name]) if name in own else data[name]
            for name in declared_settings()
            if data.get(name) is not None
        }
        fields = {name: value for name, value in data.items() if name in cls.model_fields}
        return _grid_defaults(fields) | fields | dict.fromkeys(declared_settings()) | declared

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.snr_db is None) == (self.ebno_db is None):
            raise ValueError("give either snr_db or ebno_db")
        for end, antennas in (("tx", 2), ("rx", self.rx_antennas)):
            with about(f"{end}_iqi"):
                if (count := len(self.imbalances(end))) not in (1, antennas):
                    raise ValueError(f"it has {count} values, but there are {antennas} antennas")
        if self.subcarriers and self.guard_carriers:
            raise ValueError("give guard_carriers, or else subcarriers or numerology")
        if self.is_qam and (self.kind.waveform == "differential" or self.kind.build):
            reason = NO_QAM if self.kind.waveform == "differential" else NO_OWN_QAM
            raise ValueError(f"receiver {self.receiver!r} cannot take {self.modulation}: {reason}")
        if self.subcarriers and self.num_active < 2:
            raise ValueError("subcarriers: must be at least 3 without a DC null")
        if self.num_active < 2:
            most = (self.fft_size - 3) // 2
            raise ValueError(f"guard_carriers: must be at most {most}, to leave room for data")
        if self.prefix > self.fft_size:
            raise ValueError(f"cyclic_prefix: must be at most the FFT size, {self.fft_size}")
        if abs(self.cfo_hz or 0) > self.bandwidth / 2:
            raise ValueError(f"cfo_hz: must be within half the bandwidth, {self.bandwidth / 2:g}")
        check_timing(self.impairments.get("timing_offset"), self.fft_size + self.prefix)
        if self.sync == "blind" and not self.prefix:
            raise ValueError("sync: it needs a cyclic prefix")
        if self.sampling and not self.has_profile:
            raise ValueError(f"sampling: {NEEDS_GAUSSIAN}, and {self.channel} is not")
        if self.kind.waveform == "pilots" and self.blocks < 3:
            raise ValueError("blocks: a link with pilots needs at least 3")
        return self

    @property
    def kind(self) -> Receiver:
        return find_receiver(self.receiver)

    @property
    def num_bits_per_symbol(self) -> int:
        return MODULATIONS[self.modulation]

    @property
    def is_qam(self) -> bool:
        return self.modulation in QAM

    @property
    def num_active(self) -> int:
        if self.subcarriers is None:
            return 2 * ((self.fft_size - 1) // 2 - self.guard_carriers)
        has_dc_null = not self.numerology or NUMEROLOGIES[self.numerology].has_dc_null
        guards = guards_for(self.subcarriers, self.fft_size, has_dc_null)
        return 2 * mirror_pairs(self.fft_size, guards)

    @property
    def has_profile(self) -> bool:
        """Whether the channel is a `TappedDelayLine`."""
        return not self.family and self.channel != "awgn"

    @property
    def prefix(self) -> int:
        return self.fft_size // 4 if self.cyclic_prefix is None else self.cyclic_prefix

    @property
    def delay_spread(self) -> float:
        """In seconds."""
        return (self.delay_spread_ns or limits.DEFAULT_DELAY_SPREAD_NS) / 1e9

    @property
    def bandwidth(self) -> float:
        return self.fft_size * self.subcarrier_spacing_khz * 1e3

    @property
    def frame_blocks(self) -> int:
        return 1 + (self.warmup_blocks or 0) + self.blocks

    @property
    def family(self) -> str:
        """`tdl`, `cdl`, `umi` or `uma` for Sionna's channels, and nothing for ours."""
        return channel_family(self.channel)

    @property
    def settling_blocks(self) -> int:
        """The warm-up that this receiver needs."""
        startup = self._startup_blocks
        return startup + AFTER_STARTUP_BLOCKS if startup else self.kind.warmup_blocks

    @property
    def _startup_blocks(self) -> int:
        if STARTUP_BLOCKS not in self.kind.options:
            return 0
        return self.receiver_options.get(STARTUP_BLOCKS.name, STARTUP_BLOCKS.default)

    @property
    def receiver_options(self) -> dict[str, Any]:
        """Those that were given."""
        return self.given(*(option.name for option in run_options(self.kind)))

    @property
    def impairments(self) -> dict[str, Any]:
        """The settings of impairments that were given."""
        return self.given(*impairment_settings())

    def imbalances(self, end: str) -> tuple[Imbalance, ...]:
        """The imbalance at `tx` or `rx`: one for all antennas, or one each."""
        text = getattr(self, f"{end}_iqi")
        irrs = [irr for irr in (self.irr_db, getattr(self, f"{end}_irr_db")) if irr is not None]
        if len(irrs) + (text != "none") > 1:
            raise ValueError(f"give only one of {end}_iqi, {end}_irr_db and irr_db")
        mixers = map(Imbalance.from_irr, irrs) if irrs else None
        filters = self.given(*(f"{end}_{name}" for name in ("i_filter", "q_filter", "skew")))
        return tuple(
            mixer.with_filters(**{name[3:]: value for name, value in filters.items()})
            for mixer in mixers or parse_imbalances(text, self.iqi_convention)
        )

    def irrs_db(self, end: str) -> list[float | None]:
        """The IRR of each of `imbalances`."""
        return irrs_db(self.imbalances(end))

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these settings that have a value."""
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}

    def idle(self) -> dict[str, str]:
        """The settings that can have no effect here, each with what it would need."""
        needs = {
            name: f"receiver {' or '.join(receivers)}"
            for name, receivers in option_users().items()
            if self.receiver not in receivers
        }
        if self.family not in ("tdl", "cdl"):
            needs["delay_spread_ns"] = "a TDL or CDL channel whose name does not fix it"
        if self.family != "tdl":
            needs["antenna_correlation"] = "a TDL channel, tdl-a to tdl-e"
        if not self.has_profile:
            needs["k_factor_db"] = "the channel rayleigh, or a delay profile"
        if self.domain != "time":
            needs |= dict.fromkeys(["cfo_hz", *impairment_settings()], "the domain 'time'")
        if self.sync == "blind" and not takes_sync(self.kind):
            needs["sync"] = "a blind or a pilot-aided receiver"
        elif self.sync == "blind" and self.domain != "time":
            needs["sync"] = "the domain 'time'"
        if self.coderate is None:
            needs["codeword_length"] = "a coderate"
        return needs

    def unused(self, name: str) -> str | None:
        """What a setting would need, if it has no effect here but is accepted all the same."""
        if name == "carrier_ghz" and not self.speed_kmh and self.family not in ("umi", "uma"):
            return "a speed above 0"
        if name == "speed_kmh" and self.speed_kmh and self.channel == "awgn":
            return "a channel that fades"
        if name == "iqi_convention" and "," not in self.tx_iqi + self.rx_iqi:
            return "an imbalance given as dB,degrees"
        return None

    def warnings(self) -> list[str]:
        """What a user should know before trusting this point."""
        found = receiver_warnings(
            self.receiver,
            self.kind,
            tx=self.imbalances("tx"),
            rx=self.imbalances("rx"),
            warmup_blocks=self.warmup_blocks or 0,
            startup_blocks=self._startup_blocks,
            cfo_hz=self.cfo_hz or 0,
        )
        left = [*sync_warnings(self.receiver, self.kind, dict(self), self.bandwidth)]
        left += unpaired_warnings(
            (self.subcarriers or self.num_active) - self.num_active, self.num_active
        )
        return [*found, *left] + [
            f"option {option.name!r} of receiver {self.receiver!r} keeps its default, since the "
            "run has a setting of that name. Rename it to set it"
            for option in self.kind.options
            if option not in run_options(self.kind)
        ]

    def values(self) -> dict[str, Any]:
        """As JSON values. `None` is left out, so that a new setting changes no stored result."""
        values = self.model_dump(mode="json", exclude_none=True)
        if code := self.kind.code:
            values[RECEIVER_CODE] = with_weight_files(code, self.receiver_options)
        return values


# In the stored settings of a user's receiver, the digest of its code.
RECEIVER_CODE = "receiver_code"
CURVE_KEYS = ("label", "theory", "best_of")
_RUN_KEYS = {RECEIVER_CODE, *CURVE_KEYS, "out", "seed", "title", "metric", "plugin", "help"}
_RUN_KEYS |= {"recording", "sent", "format", "raw_format", "sample_rate"}


def fields_as_settings(model: type[BaseModel]) -> dict[str, Setting]:
    """The model's fields, as flags and the manual list them."""

    def kind(annotation: Any) -> type:
        return next((each for each in (int, float) if annotation in (each, each | None)), str)

    return {
        name: Setting(name, kind(field.annotation), field.description or "", field.default)
        for name, field in model.model_fields.items()
    }


_FIELDS = fields_as_settings(Settings)
_TAKEN = {*_RUN_KEYS, *_FIELDS, *Stop.model_fields, *Resources.model_fields}


def run_options(kind: Receiver) -> list[Setting]:
    """The receiver's options that a run can set, as nothing else has their name."""
    taken = {*_TAKEN, *impairment_settings(), *vars(Settings), *vars(BaseModel)}
    return [option for option in kind.options if option.name not in taken]


def option_users() -> dict[str, list[str]]:
    """For each option, the receivers that have it."""
    users: dict[str, list[str]] = {}
    for name, kind in loaded_receivers().items():
        for option in run_options(kind):
            users.setdefault(option.name, []).append(name)
    return users


def declared_settings() -> dict[str, Setting]:
    """Those of the impairments, then the options of the receivers that are known by now."""
    settings = impairment_settings()
    for kind in loaded_receivers().values():
        for option in run_options(kind):
            settings.setdefault(option.name, option)
    return settings


def known_settings() -> dict[str, Setting]:
    """Every setting of a link."""
    return _FIELDS | declared_settings()


def numeric_settings() -> list[str]:
    """The settings that take lists and ranges."""
    return [name for name, setting in known_settings().items() if setting.is_numeric]


def stage_keys(settings: Settings) -> dict[str, tuple[Any, ...]]:
    """For each stage of the link, the values that decide its code and so who can share it."""

    def of(part: Part) -> tuple[Any, ...]:
        fields = Settings.model_fields.items()
        names = [name for name, field in fields if field.json_schema_extra == {"part": part}]
        return tuple(getattr(settings, name) for name in names)

    def given(names: Iterable[str]) -> str:
        return repr(settings.given(*names))

    kind, draw = settings.kind, of("frame") + of("channel")
    # Only the time domain builds the channel's length into the later stages.
    frame = draw if settings.domain == "time" else of("frame")
    payload: tuple[Any, ...] = (kind.waveform, *of("code"))
    if kind.waveform == "pilots":
        chosen = {
            option.name: option.default for option in kind.options
        } | settings.receiver_options
        payload += tuple(chosen[option.name] for option in PILOT_OPTIONS)
    synced = ("sync", *payload) if settings.sync == "blind" else ()
    is_soft = settings.coderate is not None
    tx, rx = settings.imbalances("tx"), settings.imbalances("rx")
    mixers = (tx, rx) if "imbalance" in kind.knows else ()
    return {
        "draw": (*draw, *of("sampling")),
        "transmit": (*frame, *payload, tx, given(impairment_settings("tx", "antenna"))),
        "receive": (*frame, rx, given(impairment_settings("rx")), *synced),
        "detect": (*frame, is_soft, settings.receiver, repr(settings.receiver_options), *mixers),
        "score": (*frame, *payload),
    }
