"""Channels by name."""

from typing import Any

from sionna.phy.channel import ChannelModel
from sionna.phy.channel.tr38901 import CDL, AntennaArray

from iqi_sionna._support.checks import finite, known_name, positive, whole
from iqi_sionna._support.limits import DEFAULT_DELAY_SPREAD_NS
from iqi_sionna._support.warnings import warn
from iqi_sionna.channels.named_tdl import NamedTDL
from iqi_sionna.channels.no_fading import NoFading
from iqi_sionna.channels.recipe import attach_recipe, channel_config
from iqi_sionna.channels.tapped_delay_line import TappedDelayLine
from iqi_sionna.channels.urban import UrbanChannel
from iqi_sionna.profiles.delay_profile import CHANNEL_NAMES, DelayProfile
from iqi_sionna.spec.domains import doppler_hz
from iqi_sionna.spec.needs import unmet_needs
from iqi_sionna.spec.parts import ChannelSpec, Frozen
from iqi_sionna.spec.settings import ARGUMENT_NEEDS


def make_channel(
    name: str | DelayProfile = "rayleigh",
    speed_kmh: float = 0.0,
    *,
    carrier_frequency: float | None = None,
    num_rx_ant: int = 1,
    bandwidth: float | None = None,
    delay_spread: float | None = None,
    antenna_correlation: float = 0.0,
    k_factor_db: float | None = None,
    precision: str | None = None,
) -> ChannelModel:
    """A channel from two TX antennas with a mean gain of one.

    An argument that has no effect on the chosen channel gets a warning.

    Args:
        name: `rayleigh`, `awgn`, a standard profile such as `itu-va` or `tdl-c300`, `tdl-a` to
            `tdl-e`, `cdl-a` to `cdl-e`, `umi`, `uma`, or a `DelayProfile`.
        speed_kmh: of the receiver.
        carrier_frequency: in Hz, 2.5e9 by default. With the speed it sets the Doppler shift.
        num_rx_ant: the number of RX antennas.
        bandwidth: in Hz, 5e6 by default. The taps of `rayleigh` are one sample of it apart.
        delay_spread: of TDL and CDL, in seconds; 300e-9 by default.
        antenna_correlation: of a TDL's scattered paths, between neighbours at both ends.
        k_factor_db: a line of sight for `rayleigh`, a profile or a TDL, over all scattered power.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Returns:
        A Sionna `ChannelModel`. It gives `a`, `[batch, 1, num_rx_ant, 1, 2, paths, steps]`, and
        `tau`, `[batch, 1, 1, paths]`.

    >>> a, tau = make_channel("itu-va", speed_kmh=200)(4, 10, 62_500.0)
    >>> list(a.shape)
    [4, 1, 1, 1, 2, 6, 10]
    """
    optional = {
        "carrier_frequency": carrier_frequency,
        "bandwidth": bandwidth,
        "delay_spread": delay_spread,
    }
    given: dict[str, Any] = {key: x for key, x in optional.items() if x is not None}
    model = build_channel(
        name,
        speed_kmh,
        num_rx_ant=num_rx_ant,
        antenna_correlation=antenna_correlation,
        k_factor_db=k_factor_db,
        precision=precision,
        **given,
    )
    name = name if isinstance(name, DelayProfile) else name.strip().lower()
    values = {"channel": name, "speed_kmh": speed_kmh, **given}
    for key, need in unmet_needs(values, ARGUMENT_NEEDS).items():
        warn(need.message(key))
    return model


def build_channel(
    name: str | DelayProfile,
    speed_kmh: float = 0.0,
    *,
    carrier_frequency: float = 2.5e9,
    num_rx_ant: int = 1,
    bandwidth: float = 5e6,
    delay_spread: float = DEFAULT_DELAY_SPREAD_NS / 1e9,
    antenna_correlation: float = 0.0,
    k_factor_db: float | None = None,
    precision: str | None = None,
) -> ChannelModel:
    """Make a channel without `make_channel`'s warnings, for callers that pass every argument."""
    recipe = {
        key: value for key, value in locals().items() if key not in ("precision", "k_factor_db")
    }
    doppler_hz(speed_kmh, carrier_frequency)
    whole("num_rx_ant", num_rx_ant, 1)
    positive("delay_spread", delay_spread)
    if not isinstance(name, DelayProfile):
        name = known_name("channel", name, CHANNEL_NAMES)
    correlated = finite("antenna_correlation", antenna_correlation, 0, 0.999) or None
    values = {"channel": name, "antenna_correlation": correlated, "k_factor_db": k_factor_db}
    for key, need in unmet_needs(values, ARGUMENT_NEEDS).items():
        raise ValueError(need.message(key))
    if name == "awgn":
        model = NoFading(num_rx_ant, precision)
        attach_recipe(model, recipe)
        return model
    numbers = speed_kmh, carrier_frequency, num_rx_ant, delay_spread, antenna_correlation
    spec = ChannelSpec(name, *numbers, k_factor_db)
    if spec.has_profile:
        profile = spec.profile(bandwidth)
        if spec.family:
            return NamedTDL(spec, precision)
        return TappedDelayLine(profile, speed_kmh, carrier_frequency, num_rx_ant, 2, precision)

    def array(size: int, wavelengths: float) -> AntennaArray:
        return AntennaArray(
            1, size, "single", "V", "omni", carrier_frequency, None, wavelengths, precision
        )

    # A base station sees a narrow spread of angles, so its antennas stand far apart.
    user, base = array(num_rx_ant, 0.5), array(2, 4.0)
    if spec.family == "cdl":
        speeds = {"min_speed": speed_kmh / 3.6, "max_speed": speed_kmh / 3.6}
        letter, ends = str(name)[-1].upper(), (user, base, "downlink")
        model = CDL(letter, delay_spread, carrier_frequency, *ends, **speeds, precision=precision)
    else:
        model = UrbanChannel(str(name), speed_kmh, carrier_frequency, user, base, precision)
    attach_recipe(model, recipe)
    return model


def channel_from_config(config: dict[str, Any], precision: str) -> ChannelModel:
    """Make the channel whose `channel_config` this is."""
    name = config["name"]
    profile = name if isinstance(name, str) else DelayProfile(**name)
    return build_channel(**{**config, "name": profile}, precision=precision)


def describe_channel(model: ChannelModel, normalization: str) -> ChannelSpec:
    """Describe `model` as it is now."""
    arguments = dict(channel_config(model) or {"name": Frozen(model)})
    arguments.pop("bandwidth", None)
    name = arguments.pop("name")
    name = DelayProfile(**name) if isinstance(name, dict) else name
    name = name.strip().lower() if isinstance(name, str) else name
    return ChannelSpec(name, **arguments, normalization=normalization, model=model)


def channel_model(spec: ChannelSpec, bandwidth: float, precision: str) -> ChannelModel:
    """Return the model that `spec` describes."""
    if spec.model is not None:
        return spec.model
    arguments = {k: x for k, x in vars(spec).items() if k not in ("normalization", "model")}
    return build_channel(**arguments, bandwidth=bandwidth, precision=precision)
