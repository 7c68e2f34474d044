"""Everything that decides one point of a curve. Flags and experiment files both come here."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, field_serializer, field_validator, model_validator

from iqi_sionna._support import limits
from iqi_sionna._support.checks import known_name
from iqi_sionna.plugins.registry import find_receiver, loaded_receivers, receiver_name
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES, DelayProfile
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.schema import Schema, about, check_keys
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.experiment.values import irrs_db, parse_numbers, read_mixers, spread_text
from iqi_sionna.spec.constellation import MODULATIONS, QAM
from iqi_sionna.spec.domains import doppler_hz
from iqi_sionna.spec.grid import Grid, carriers
from iqi_sionna.spec.imbalance import Imbalance
from iqi_sionna.spec.impairments import impairment_settings
from iqi_sionna.spec.link_spec import LinkSpec
from iqi_sionna.spec.link_warnings import link_warnings
from iqi_sionna.spec.mixers import MIXER_SETTINGS, Mixers
from iqi_sionna.spec.needs import Need, one_receiver_of, unmet_needs
from iqi_sionna.spec.parts import ChannelSpec, MixerSpec, ReceiverSpec
from iqi_sionna.spec.payload import Frame
from iqi_sionna.spec.receivers import Receiver
from iqi_sionna.spec.resolver import (
    resolve_front_end,
    resolve_mixer,
    resolve_pilots,
    resolve_receiver,
)
from iqi_sionna.spec.sampling import NEEDS_GAUSSIAN
from iqi_sionna.spec.setting import Setting
from iqi_sionna.spec.settings import LinkSettings, setting_needs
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
    """Return the defaults that other settings decide. What is no number is left to its field."""
    try:
        size, count = (given.get(x) and int(float(given[x])) for x in ("fft_size", "subcarriers"))
    except (TypeError, ValueError, OverflowError):
        return {}
    if given.get("numerology") is None:
        return {"fft_size": carriers(subcarriers=count).fft_size} if count else {}
    symbol = carriers(size, subcarriers=count, numerology=given["numerology"])
    return {
        "fft_size": symbol.fft_size,
        "subcarrier_spacing_khz": symbol.subcarrier_spacing / 1e3,
        "cyclic_prefix": symbol.cyclic_prefix_length,
        "subcarriers": symbol.num_filled,
    }


def _read_taps(value: Any) -> list[float] | None:
    return None if value is None else parse_numbers(value)


class Settings(LinkSettings, Schema):
    """The settings of one point, read from the notations of flags and experiment files.

    It also takes the settings that the impairments and the receivers declare.
    """

    model_config = ConfigDict(extra="allow")

    _receiver = field_validator("receiver", mode="before")(receiver_name)
    _mixers = field_validator(*MIXER_SETTINGS, mode="before")(read_mixers)
    _spreads = field_validator("tx_spread", "rx_spread", mode="before")(spread_text)
    _taps = field_validator(
        "tx_i_filter", "tx_q_filter", "rx_i_filter", "rx_q_filter", mode="before"
    )(_read_taps)
    _channel = field_validator("channel", mode="plain")(_read_channel)

    @field_serializer("channel", *MIXER_SETTINGS)
    def _store(self, value: Mixers | DelayProfile | str) -> Any:
        return value.stored() if isinstance(value, Mixers) else _write_channel(value)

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
        if self.sampling and not spec.channel.has_independent_paths:
            correlated = " with antenna_correlation" if self.antenna_correlation else ""
            raise ValueError(f"sampling: {NEEDS_GAUSSIAN}, and {self.channel}{correlated} is not")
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
        """The receiver's options that were given."""
        return self.given(*(option.name for option in run_options(self.kind)))

    @property
    def receiver_spec(self) -> ReceiverSpec:
        return resolve_receiver(self.receiver, self.kind, self.receiver_options)

    def link(self) -> LinkSpec:
        """Return the link that the applicable ones of these settings describe."""
        used, warmup, mixers = self.applicable(), self.warmup_blocks or 0, []
        for end in ("tx", "rx"):
            with about(f"{end}_iqi"):
                mixer = MixerSpec(f"{end}_iqi", self.imbalances(end))
            name = f"{end}_spread"
            spread = read_spread(name, getattr(self, name), self.iqi_convention)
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
        grid = Grid.within(symbol, 1 + warmup + self.blocks)
        speed_kmh = 0 if self.channel == "awgn" else self.speed_kmh
        return LinkSpec(
            Frame(grid, warmup, self.modulation),
            channel,
            resolve_pilots(self.receiver_spec, grid, doppler_hz(speed_kmh, self.carrier_ghz * 1e9)),
            mixers[0],
            mixers[1],
            resolve_front_end(dict(used)),
            self.domain,
            self.coderate,
            used.codeword_length or limits.DEFAULT_CODEWORD_LENGTH,
        )

    def imbalances(self, end: str) -> tuple[Imbalance, ...]:
        """Return the imbalances at `tx` or `rx` before any spread: one in all, or one each."""
        given: Mixers = getattr(self, f"{end}_iqi")
        is_given = given.root != ("none",)
        irrs = self.given("irr_db", f"{end}_irr_db")
        if len(irrs) > 1 or (irrs and is_given):
            raise ValueError(f"give only one of {end}_iqi, {end}_irr_db and irr_db")
        names = f"{end}_gain_db", f"{end}_phase_deg"
        figures = self.given(*names)
        if figures:
            if irrs or is_given:
                raise ValueError(f"{min(figures)} sets the mixer: leave out {end}_iqi and any IRR")
            gain_db, phase_deg = (figures.get(name, 0.0) for name in names)
            given = Mixers(((gain_db, phase_deg),))
        if irrs:
            found = tuple(map(Imbalance.from_irr, irrs.values()))
        else:
            found = given.imbalances(self.iqi_convention)
        filters = self.given(*(f"{end}_{name}" for name in ("i_filter", "q_filter", "skew")))
        if filters and any(mixer.is_selective for mixer in found):
            raise ValueError(f"a measured mixer has its own filters: leave out {min(filters)}")
        changes = {name[3:]: value for name, value in filters.items()}
        return tuple(mixer.with_filters(**changes) if changes else mixer for mixer in found)

    def irrs_db(self, end: str) -> list[float | None]:
        """Return the IRR of each of `imbalances`."""
        return irrs_db(self.imbalances(end))

    def given(self, *names: str) -> dict[str, Any]:
        """Return those of these settings that have a value."""
        values = {name: getattr(self, name, None) for name in names}
        return {name: value for name, value in values.items() if value is not None}

    def unmet_needs(self) -> dict[str, Need]:
        """Return the settings that have a value but no effect, each with what it would need."""
        return unmet_needs({**dict(self), "kind": self.kind}, known_needs())

    def without(self, *names: str) -> Self:
        """Return a copy as if these settings had not been given."""
        return self.model_copy(update={name: default_of(name) for name in names})

    def applicable(self) -> Self:
        """Return a copy without the optional settings that have no effect."""
        return self.without(*filter(is_optional, self.unmet_needs()))

    def warnings(self, counts_errors: bool = True) -> list[str]:
        """Return what a user should know before trusting this point."""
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
        """Return JSON values. `None` is left out, so a new setting changes no stored result."""
        return self.model_dump(mode="json", exclude_none=True)


CURVE_KEYS = ("label", "theory", "best_of")
_RUN_KEYS = {*CURVE_KEYS, "out", "seed", "title", "metric", "plugin", "help"}
_RUN_KEYS |= {"recording", "sent", "format", "raw_format", "sample_rate"}


def fields_as_settings(model: type[BaseModel]) -> dict[str, Setting]:
    """Return the model's fields, as flags and the manual list them."""

    def kind(annotation: Any) -> type:
        return next((each for each in (int, float) if annotation in (each, each | None)), str)

    return {
        name: Setting(name, kind(field.annotation), field.description or "", field.default)
        for name, field in model.model_fields.items()
    }


_FIELDS = fields_as_settings(Settings)
_TAKEN = {*_RUN_KEYS, *_FIELDS, *Stop.model_fields, *Resources.model_fields}
_TAKEN |= {*vars(Settings), *vars(BaseModel)}


def run_options(kind: Receiver) -> list[Setting]:
    """Return the receiver's options that a run can set, as nothing else has their name."""
    others = impairment_settings()
    return [x for x in kind.options if x.name not in _TAKEN and x.name not in others]


def option_users() -> dict[str, list[str]]:
    """Return the receivers that have each option."""
    users: dict[str, list[str]] = {}
    for name, kind in loaded_receivers().items():
        for option in run_options(kind):
            users.setdefault(option.name, []).append(name)
    return users


def declared_settings() -> dict[str, Setting]:
    """Return the impairments' settings, then the options of the receivers known by now."""
    settings = impairment_settings()
    for kind in loaded_receivers().values():
        for option in run_options(kind):
            settings.setdefault(option.name, option)
    return settings


def known_settings() -> dict[str, Setting]:
    """Return every setting of a link."""
    return _FIELDS | declared_settings()


def known_needs() -> dict[str, list[Need]]:
    """Return what each setting needs, if it does not always have an effect."""
    options = {name: [one_receiver_of(users)] for name, users in option_users().items()}
    return setting_needs() | options


def default_of(name: str) -> Any:
    """Return the value that a setting has in `Settings` if it is not given."""
    return _FIELDS[name].default if name in _FIELDS else None


def is_optional(name: str) -> bool:
    """Return whether a setting has a value only if it is given."""
    return default_of(name) is None


def numeric_settings() -> list[str]:
    """Return the settings that take lists and ranges."""
    return [name for name, setting in known_settings().items() if setting.is_numeric]


def system_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a point's stored settings that are not its receiver's."""
    names = {*_FIELDS, *impairment_settings()} - {"receiver"}
    return {name: value for name, value in values.items() if name in names}
