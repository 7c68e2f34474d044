"""Everything that decides one point of a curve. Flags and experiment files both come here."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator
from pydantic.functional_serializers import PlainSerializer

from iqi_sionna._support import limits
from iqi_sionna._support.checks import known_name
from iqi_sionna.plugins.digest import with_weight_files
from iqi_sionna.plugins.registry import find_receiver, loaded_receivers, receiver_name
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES, DelayProfile
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.schema import Schema, about, check_keys, one_of
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.experiment.values import (
    imbalance_text,
    irrs_db,
    parse_imbalances,
    parse_numbers,
    spread_text,
    without_rates,
)
from iqi_sionna.spec.constellation import MODULATIONS, QAM
from iqi_sionna.spec.grid import Grid, carriers
from iqi_sionna.spec.imbalance import CONVENTIONS, Imbalance
from iqi_sionna.spec.impairments import impairment_settings
from iqi_sionna.spec.link_spec import DOMAINS, SYNC_MODES, LinkSpec, needing_samples
from iqi_sionna.spec.link_warnings import link_warnings
from iqi_sionna.spec.numerology import NUMEROLOGIES
from iqi_sionna.spec.parts import ChannelSpec, MixerSpec, ReceiverSpec
from iqi_sionna.spec.payload import Frame
from iqi_sionna.spec.receivers import RECEIVERS, Receiver
from iqi_sionna.spec.resolver import resolve_mixer, resolve_radio, resolve_receiver
from iqi_sionna.spec.sampling import NEEDS_GAUSSIAN, read_sampling
from iqi_sionna.spec.setting import Setting
from iqi_sionna.spec.spread import read_spread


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


def _implied(given: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults that other settings decide. What is no number is left to its field."""
    implied: dict[str, Any] = {"domain": "time"} if needing_samples(given) else {}
    try:
        size, count = (given.get(x) and int(float(given[x])) for x in ("fft_size", "subcarriers"))
    except (TypeError, ValueError, OverflowError):
        return implied
    if given.get("numerology") is None:
        return implied | ({"fft_size": carriers(subcarriers=count).fft_size} if count else {})
    symbol = carriers(size, subcarriers=count, numerology=given["numerology"])
    return implied | {
        "fft_size": symbol.fft_size,
        "subcarrier_spacing_khz": symbol.subcarrier_spacing / 1e3,
        "cyclic_prefix": symbol.cyclic_prefix_length,
        "subcarriers": symbol.num_filled,
    }


def _field(default: Any, description: str, **bounds: Any) -> Any:
    return Field(default, description=description, **bounds)


Channel = Annotated[
    str | DelayProfile, PlainValidator(_read_channel), PlainSerializer(_write_channel)
]
ImbalanceText = Annotated[str, BeforeValidator(imbalance_text)]
SpreadText = Annotated[str | None, BeforeValidator(spread_text)]
Taps = Annotated[tuple[float, ...], BeforeValidator(parse_numbers)]
_IQI = "moderate, severe, dB,degrees or measure's .json; a/b gives each antenna its own"


class Settings(Schema):
    """A link and its SNR. `None` leaves the choice to the link.

    It also takes the settings that the impairments and the receivers declare.
    """

    model_config = ConfigDict(extra="allow")

    receiver: Annotated[str, BeforeValidator(receiver_name)] = _field(
        "differential",
        "".join(f"{name}: {x.summary}; " for name, x in RECEIVERS.items()) + "or your own",
    )
    modulation: Annotated[str, one_of("modulation", MODULATIONS)] = _field(
        "qpsk", f"{', '.join(MODULATIONS)}; QAM for the coherent receivers"
    )
    snr_db: float | None = _field(
        None,
        "mean signal power over noise power, on each used subcarrier of an RX antenna",
        ge=-50,
        le=200,
    )
    ebno_db: float | None = _field(None, "Eb/N0, charging each link its overhead", ge=-50, le=200)
    blocks: int = _field(100, "counted blocks in a frame", ge=1, le=limits.MAX_BLOCKS)
    warmup_blocks: int | None = _field(
        None, "uncounted blocks before them (100, or 700 with pb)", ge=0, le=limits.MAX_BLOCKS
    )
    sampling: Annotated[str | None, BeforeValidator(read_sampling)] = _field(
        None, "deep-fades draws rare fades on purpose, and weighs them (plain)"
    )

    tx_iqi: ImbalanceText = _field("none", _IQI)
    rx_iqi: ImbalanceText = _field("none", _IQI)
    iqi_convention: Annotated[str, one_of("convention", CONVENTIONS)] = _field(
        "datasheet", "what dB,degrees mean: datasheet or paper"
    )
    irr_db: float | None = _field(None, "amplitude imbalance at both ends, as an IRR", gt=0, le=200)
    tx_irr_db: float | None = _field(None, "the same at the TX alone", gt=0, le=200)
    rx_irr_db: float | None = _field(None, "the same at the RX alone", gt=0, le=200)
    tx_gain_db: float | None = _field(None, "the TX's amplitude imbalance, as a number to sweep")
    tx_phase_deg: float | None = _field(None, "the TX's phase imbalance, as a number to sweep")
    rx_gain_db: float | None = _field(None, "the RX's amplitude imbalance, as a number to sweep")
    rx_phase_deg: float | None = _field(None, "the RX's phase imbalance, as a number to sweep")
    tx_spread: SpreadText = _field(
        None, "dB,degrees: standard deviations about the TX mixer, for each frame and antenna"
    )
    rx_spread: SpreadText = _field(None, "the same about the RX mixer")
    device: int | None = _field(
        None, "a number, for which the spreads give fixed mixers", ge=0, le=limits.MAX_DEVICE
    )
    tx_skew: float | None = _field(
        None, "samples by which Q lags I at the TX, up to 0.5", ge=-0.5, le=0.5
    )
    rx_skew: float | None = _field(
        None, "samples by which Q lags I at the RX, up to 0.5", ge=-0.5, le=0.5
    )
    tx_i_filter: Taps | None = _field(None, "real FIR taps of the TX I branch")
    tx_q_filter: Taps | None = _field(None, "real FIR taps of the TX Q branch")
    rx_i_filter: Taps | None = _field(None, "real FIR taps of the RX I branch")
    rx_q_filter: Taps | None = _field(None, "real FIR taps of the RX Q branch")

    channel: Channel = _field("rayleigh", f"{', '.join(CHANNEL_NAMES)}, or a CSV file")
    speed_kmh: float = _field(0.0, "speed of the receiver", ge=0, le=30_000)
    carrier_ghz: float = _field(2.5, "carrier frequency, for the Doppler shift", gt=0, le=1000)
    delay_spread_ns: float | None = _field(
        None, f"of TDL and CDL ({limits.DEFAULT_DELAY_SPREAD_NS})", gt=0, le=1e5
    )
    antenna_correlation: float | None = _field(
        None, "of TDL, between neighbours at both ends (0)", ge=0, le=0.999
    )
    k_factor_db: float | None = _field(
        None, "a line of sight, over all of a profile's scattered power (none)", ge=-100, le=100
    )
    rx_antennas: int = _field(1, "number of RX antennas", ge=1, le=limits.MAX_RX_ANTENNAS)

    numerology: Annotated[str, one_of("numerology", NUMEROLOGIES)] | None = _field(
        None, f"a standard's grid: {', '.join(NUMEROLOGIES)}"
    )
    subcarriers: int | None = _field(
        None, "to fill, in place of guards; fft_size grows to fit", ge=2, le=limits.MAX_FFT_SIZE - 2
    )
    fft_size: int = _field(64, "subcarriers, with guards", ge=8, le=limits.MAX_FFT_SIZE)
    guard_carriers: int = _field(0, "empty subcarriers on each side, besides DC and index 0", ge=0)
    cyclic_prefix: int | None = _field(None, "in samples (a quarter of the FFT size)", ge=0)
    subcarrier_spacing_khz: float = _field(78.125, "subcarrier spacing", ge=0.1, le=10_000)
    domain: Annotated[str, one_of("domain", DOMAINS)] = _field(
        "frequency",
        "frequency, or time to show ICI and a short prefix; sync and what it undoes imply time",
    )
    cfo_hz: float | None = _field(None, "carrier frequency offset (0)")
    sync: Annotated[str, one_of("sync", SYNC_MODES)] | None = _field(
        None, "blind undoes offsets of carrier, DC and timing, and phase noise (none)"
    )
    coderate: float | None = _field(
        None, "of a 5G LDPC code (uncoded)", ge=limits.CODERATES[0], le=limits.CODERATES[1]
    )
    codeword_length: int | None = _field(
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
        return _implied(data) | fields | dict.fromkeys(declared_settings()) | declared

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.snr_db is None) == (self.ebno_db is None):
            raise ValueError("give either snr_db or ebno_db")
        if (self.cyclic_prefix or 0) > self.fft_size:
            raise ValueError(f"cyclic_prefix: must be at most the FFT size, {self.fft_size}")
        spec = self.link()
        if self.sampling and not spec.channel.has_profile:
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
    def receiver_options(self) -> dict[str, Any]:
        """Those that were given."""
        return self.given(*(option.name for option in run_options(self.kind)))

    @property
    def receiver_spec(self) -> ReceiverSpec:
        return resolve_receiver(self.receiver, self.kind, self.receiver_options)

    def link(self) -> LinkSpec:
        """The link that the applicable ones of these settings describe."""
        used, warmup, mixers = self.applicable(), self.warmup_blocks or 0, []
        for end in ("tx", "rx"):
            with about(f"{end}_iqi"):
                mixer = MixerSpec(f"{end}_iqi", self.imbalances(end))
            spread = read_spread(name := f"{end}_spread", getattr(self, name), self.iqi_convention)
            mixers.append(resolve_mixer(mixer, spread, self.device, self.rx_antennas))
        symbol = carriers(
            self.fft_size,
            self.subcarrier_spacing_khz * 1e3,
            self.cyclic_prefix,
            self.guard_carriers,
            self.subcarriers,
            self.numerology,
        )
        channel = ChannelSpec(
            self.channel,
            self.speed_kmh,
            self.carrier_ghz * 1e9,
            self.rx_antennas,
            (used.delay_spread_ns or limits.DEFAULT_DELAY_SPREAD_NS) / 1e9,
            used.antenna_correlation or 0.0,
            used.k_factor_db,
        )
        return LinkSpec(
            Frame(Grid.within(symbol, 1 + warmup + self.blocks), warmup, self.modulation),
            channel,
            self.receiver_spec,
            mixers[0],
            mixers[1],
            resolve_radio(dict(used)),
            self.domain,
            self.coderate,
            used.codeword_length or limits.DEFAULT_CODEWORD_LENGTH,
        )

    def imbalances(self, end: str) -> tuple[Imbalance, ...]:
        """The imbalance at `tx` or `rx`, before any spread: one for all antennas, or one each."""
        text = getattr(self, f"{end}_iqi")
        irrs = [irr for irr in (self.irr_db, getattr(self, f"{end}_irr_db")) if irr is not None]
        if len(irrs) + (text != "none") > 1:
            raise ValueError(f"give only one of {end}_iqi, {end}_irr_db and irr_db")
        mixers = [*map(Imbalance.from_irr, irrs)]
        if figures := self.given(*(names := (f"{end}_gain_db", f"{end}_phase_deg"))):
            if irrs or text != "none":
                raise ValueError(f"{min(figures)} sets the mixer: leave out {end}_iqi and any IRR")
            gain_db, phase_deg = (figures.get(name, 0.0) for name in names)
            mixers = [Imbalance.from_db(gain_db, phase_deg, self.iqi_convention)]
        filters = self.given(*(f"{end}_{name}" for name in ("i_filter", "q_filter", "skew")))
        found = tuple(mixers or parse_imbalances(text, self.iqi_convention))
        if filters and any(mixer.is_selective for mixer in found):
            raise ValueError(f"a measured mixer has its own filters: leave out {min(filters)}")
        changes = {name[3:]: value for name, value in filters.items()}
        return tuple(mixer.with_filters(**changes) if changes else mixer for mixer in found)

    def irrs_db(self, end: str) -> list[float | None]:
        """The IRR of each of `imbalances`."""
        return irrs_db(self.imbalances(end))

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these settings that have a value."""
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}

    def inapplicable(self) -> dict[str, str]:
        """The settings that can have no effect here, each with what it would need."""
        needs = {
            name: f"receiver {' or '.join(receivers)}"
            for name, receivers in option_users().items()
            if self.receiver not in receivers
        }
        needs |= self._channel_needs("delay_spread_ns", "antenna_correlation", "k_factor_db")
        if self.domain != "time":
            needs |= dict.fromkeys(needing_samples(dict(self)), "the domain 'time'")
        if self.sync == "blind" and not self.kind.takes_sync:
            needs["sync"] = "a blind or a pilot-aided receiver"
        if self.coderate is None:
            needs["codeword_length"] = "a coderate"
        if not self.given("tx_spread", "rx_spread"):
            needs["device"] = "tx_spread or rx_spread"
        return needs

    def applicable(self) -> Self:
        """Without those."""
        return self.model_copy(update=dict.fromkeys(self.inapplicable()))

    def unused(self) -> dict[str, str]:
        """As `inapplicable`, for the settings that are kept all the same, as they have defaults."""
        needs = self._channel_needs("speed_kmh", "carrier_ghz")
        in_db = (f"{end}_{x}" for end in ("tx", "rx") for x in ("gain_db", "phase_deg", "spread"))
        if "," not in self.tx_iqi + self.rx_iqi and not self.given(*in_db):
            needs["iqi_convention"] = "an imbalance given as dB,degrees"
        return needs

    def _channel_needs(self, *names: str) -> dict[str, str]:
        needs = ChannelSpec(self.channel, self.speed_kmh).inapplicable()
        needs = {_CHANNEL_SETTINGS.get(name, name): need for name, need in needs.items()}
        return {name: needs[name] for name in names if name in needs}

    def warnings(self, counts_errors: bool = True) -> list[str]:
        """What a user should know before trusting this point."""
        spec = self.link()
        found = link_warnings(spec, counts_errors) + [
            f"option {option.name!r} of receiver {self.receiver!r} keeps its default, since the "
            "run has a setting of that name. Rename it to set it"
            for option in self.kind.options
            if option not in run_options(self.kind)
        ]
        has_two_images = all(any(x.beta for x in mixer.imbalances) for mixer in spec.mixers)
        has_irr = self.given("irr_db", "tx_irr_db", "rx_irr_db")
        if self.channel == "awgn" and has_two_images and has_irr:
            found.append(
                "without fading, an IRR does not settle the BER: the images of the two ends add "
                "or cancel, by their phases. An IRR stands for an amplitude error of one sign; "
                "give both mixers as dB,degrees to choose"
            )
        return found

    def values(self) -> dict[str, Any]:
        """As JSON values. `None` is left out, so that a new setting changes no stored result."""
        values = self.model_dump(mode="json", exclude_none=True)
        values |= {name: without_rates(values[name]) for name in ("tx_iqi", "rx_iqi")}
        if code := self.kind.code:
            values[RECEIVER_CODE] = with_weight_files(code, self.receiver_options)
        return values


_CHANNEL_SETTINGS = {"delay_spread": "delay_spread_ns", "carrier_frequency": "carrier_ghz"}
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


def system_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Of a point's stored settings, those that are not its receiver's."""
    names = {*_FIELDS, *impairment_settings()} - {"receiver"}
    return {name: value for name, value in values.items() if name in names}
