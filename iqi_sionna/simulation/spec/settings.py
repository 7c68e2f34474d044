"""Everything that decides one point of a curve. Flags and experiment files both come here."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, model_validator
from pydantic.functional_serializers import PlainSerializer

from iqi_sionna import limits
from iqi_sionna._checks import known_name
from iqi_sionna.delay_profile import CHANNEL_NAMES, DelayProfile, channel_family
from iqi_sionna.imbalance import CONVENTIONS, Imbalance
from iqi_sionna.receivers import (
    INTERPOLATIONS,
    PB_ESTIMATORS,
    PB_STARTUP_BLOCKS,
    RECEIVERS,
    Receiver,
    doubts,
)
from iqi_sionna.simulation.spec.schema import Schema, about, one_of
from iqi_sionna.simulation.spec.values import (
    MODULATIONS,
    imbalance_text,
    irrs_db,
    parse_imbalances,
    parse_numbers,
)

RECEIVER_OPTIONS = {option for row in RECEIVERS.values() for option in row.options}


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


def _field(default: Any, description: str, low: float | None = None, **bounds: float) -> Any:
    return Field(default, description=description, ge=low, **bounds)  # type: ignore[call-overload]


Channel = Annotated[
    str | DelayProfile, PlainValidator(_read_channel), PlainSerializer(_write_channel)
]
ImbalanceText = Annotated[str, BeforeValidator(imbalance_text)]
Taps = Annotated[tuple[float, ...], BeforeValidator(parse_numbers)]
_IQI = "none, moderate, severe or dB,degrees; a/b gives each antenna its own"


class Settings(Schema):
    """A link and its SNR. `None` leaves the choice to the link."""

    receiver: Annotated[str, one_of("receiver", RECEIVERS)] = _field(
        "differential", ", ".join(RECEIVERS)
    )
    modulation: Annotated[str, one_of("modulation", MODULATIONS)] = _field(
        "qpsk", ", ".join(MODULATIONS)
    )
    snr_db: float | None = _field(None, "1 / no, per resource element and RX antenna", -50, le=200)
    ebno_db: float | None = _field(None, "Eb/N0, charging each link its overhead", -50, le=200)
    blocks: int = _field(100, "counted blocks in a frame", 1, le=limits.MAX_BLOCKS)
    warmup_blocks: int | None = _field(
        None, "uncounted blocks before them (100, or 700 with pb)", 0, le=limits.MAX_BLOCKS
    )

    tx_iqi: ImbalanceText = _field("none", _IQI)
    rx_iqi: ImbalanceText = _field("none", _IQI)
    iqi_convention: Annotated[str, one_of("convention", CONVENTIONS)] = _field(
        "datasheet", "what dB,degrees mean: datasheet or paper"
    )
    irr_db: float | None = _field(None, "imbalance at both ends, as an IRR", gt=0, le=200)
    tx_irr_db: float | None = _field(None, "TX imbalance, as an IRR", gt=0, le=200)
    rx_irr_db: float | None = _field(None, "RX imbalance, as an IRR", gt=0, le=200)
    tx_skew: float | None = _field(None, "samples by which Q lags I at the TX", -0.5, le=0.5)
    rx_skew: float | None = _field(None, "samples by which Q lags I at the RX", -0.5, le=0.5)
    tx_i_filter: Taps | None = _field(None, "FIR taps of the TX I branch")
    tx_q_filter: Taps | None = _field(None, "FIR taps of the TX Q branch")
    rx_i_filter: Taps | None = _field(None, "FIR taps of the RX I branch")
    rx_q_filter: Taps | None = _field(None, "FIR taps of the RX Q branch")

    channel: Channel = _field("rayleigh", f"{', '.join(CHANNEL_NAMES)}, or a CSV file")
    speed_kmh: float = _field(0.0, "speed of the receiver", 0, le=30_000)
    carrier_ghz: float = _field(2.5, "carrier frequency", gt=0, le=1000)
    delay_spread_ns: float | None = _field(
        None, f"of TDL and CDL ({limits.DEFAULT_DELAY_SPREAD_NS})", gt=0, le=1e5
    )
    antenna_correlation: float | None = _field(None, "of TDL, at both ends (0)", 0, le=0.999)
    rx_antennas: int = _field(1, "number of RX antennas", 1, le=limits.MAX_RX_ANTENNAS)

    fft_size: int = _field(64, "subcarriers, with guards", 8, le=limits.MAX_FFT_SIZE)
    guard_carriers: int = _field(0, "empty subcarriers on each side", 0)
    cyclic_prefix: int | None = _field(None, "in samples (a quarter of the FFT size)", 0)
    subcarrier_spacing_khz: float = _field(78.125, "subcarrier spacing", 0.1, le=10_000)
    domain: Annotated[str, one_of("domain", ("frequency", "time"))] = _field(
        "frequency", "frequency, or time to show ICI and a short prefix"
    )
    cfo_hz: float | None = _field(None, "carrier frequency offset, in the time domain (0)")
    coderate: float | None = _field(
        None, "of a 5G LDPC code (uncoded)", limits.CODERATES[0], le=limits.CODERATES[1]
    )
    codeword_length: int | None = _field(
        None, "most bits in one (1024)", limits.CODEWORD_LENGTHS[0], le=limits.CODEWORD_LENGTHS[1]
    )

    forgetting: float | None = _field(None, "of the RLS, once a block (0.81)", gt=0, le=1)
    remove_rx_image: bool | None = _field(None, "wl first cancels the RX image (true)")
    estimator: Annotated[str, one_of("estimator", PB_ESTIMATORS)] | None = _field(
        None, "of pb: moments (default), or the paper's gradient"
    )
    startup_blocks: int | None = _field(None, "of pb (650)", 2, le=limits.MAX_BLOCKS)
    pilot_spacing: int | None = _field(None, "blocks between pilots (8)", 2, le=limits.MAX_BLOCKS)
    pilot_boost_db: float | None = _field(None, "pilot over data power (0)", -30, le=60)
    interpolation: Annotated[str, one_of("interpolation", INTERPOLATIONS)] | None = _field(
        None, "of coherent-ls: lin (default), nn or lin_time_avg"
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.snr_db is None) == (self.ebno_db is None):
            raise ValueError("give either snr_db or ebno_db")
        for end, antennas in (("tx", 2), ("rx", self.rx_antennas)):
            with about(f"{end}_iqi"):
                if (count := len(self.imbalances(end))) not in (1, antennas):
                    raise ValueError(f"it has {count} values, but there are {antennas} antennas")
        if self.num_active < 2:
            most = (self.fft_size - 3) // 2
            raise ValueError(f"guard_carriers: must be at most {most}, to leave room for data")
        if self.prefix > self.fft_size:
            raise ValueError(f"cyclic_prefix: must be at most the FFT size, {self.fft_size}")
        if abs(self.cfo_hz or 0) > self.bandwidth / 2:
            raise ValueError(f"cfo_hz: must be within half the bandwidth, {self.bandwidth / 2:g}")
        if self.row.waveform == "pilots" and self.blocks < 3:
            raise ValueError("blocks: a link with pilots needs at least 3")
        return self

    @property
    def row(self) -> Receiver:
        return RECEIVERS[self.receiver]

    @property
    def num_bits_per_symbol(self) -> int:
        return MODULATIONS[self.modulation]

    @property
    def num_active(self) -> int:
        return 2 * ((self.fft_size - 1) // 2 - self.guard_carriers)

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
        return self.startup_blocks + 50 if self.startup_blocks else self.row.warmup_blocks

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
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def idle(self) -> dict[str, str]:
        """The settings that can have no effect here, each with what it would need."""
        needs = {
            option: "receiver "
            + " or ".join(n for n in RECEIVERS if option in RECEIVERS[n].options)
            for option in RECEIVER_OPTIONS.difference(self.row.options)
        }
        if self.family not in ("tdl", "cdl"):
            needs["delay_spread_ns"] = "a TDL or CDL channel"
        if self.family != "tdl":
            needs["antenna_correlation"] = "a TDL channel"
        if self.domain != "time":
            needs["cfo_hz"] = "the domain 'time'"
        if self.coderate is None:
            needs["codeword_length"] = "a coderate"
        return needs

    def unused(self, name: str) -> str | None:
        """What a setting would need, if it has no effect here but is accepted all the same."""
        if name == "carrier_ghz" and not self.speed_kmh and self.family not in ("umi", "uma"):
            return "a speed above 0"
        if name == "iqi_convention" and "," not in self.tx_iqi + self.rx_iqi:
            return "an imbalance given as dB,degrees"
        return None

    def warnings(self) -> list[str]:
        """What a user should know before trusting this point."""
        has_startup = "startup_blocks" in self.row.options
        startup = (self.startup_blocks or PB_STARTUP_BLOCKS) if has_startup else 0
        mixers = self.imbalances("tx"), self.imbalances("rx")
        return list(
            doubts(self.receiver, *mixers, self.warmup_blocks or 0, startup, self.cfo_hz or 0)
        )

    def values(self) -> dict[str, Any]:
        """As JSON values. `None` is left out, so that a new setting changes no stored result."""
        return self.model_dump(mode="json", exclude_none=True)


def _has_type(name: str, *types: type) -> bool:
    annotation = Settings.model_fields[name].annotation
    return any(annotation in (kind, kind | None) for kind in types)


NUMERIC_SETTINGS = [name for name in Settings.model_fields if _has_type(name, int, float)]

# What each stage of a link depends on. Points that agree on them share that stage's work.
_FRAME = (
    *("modulation", "blocks", "warmup_blocks", "rx_antennas", "domain"),
    *("fft_size", "guard_carriers", "cyclic_prefix", "subcarrier_spacing_khz"),
)
_CHANNEL = (
    *("channel", "speed_kmh", "carrier_ghz"),
    *("delay_spread_ns", "antenna_correlation", "cfo_hz"),
)


def stage_keys(settings: Settings) -> dict[str, tuple[Any, ...]]:
    """For each stage of the link, the values that decide its code."""

    def pick(*names: str) -> tuple[Any, ...]:
        return tuple(getattr(settings, name) for name in names)

    draw = pick(*_FRAME, *_CHANNEL)
    # Only the time domain builds the channel's length into the later stages.
    frame = draw if settings.domain == "time" else pick(*_FRAME)
    payload = settings.row.waveform, *pick("coderate", "codeword_length", "pilot_spacing")
    payload += pick("pilot_boost_db")
    is_soft = settings.coderate is not None
    tx, rx = settings.imbalances("tx"), settings.imbalances("rx")
    mixers = (tx, rx) if "imbalance" in settings.row.knows else ()
    return {
        "draw": draw,
        "transmit": (*frame, *payload, tx),
        "receive": (*frame, rx),
        "detect": (*frame, is_soft, *pick("receiver", *settings.row.options), *mixers),
        "score": (*frame, *payload),
    }
