"""Channels by name."""

from dataclasses import asdict
from typing import Any

from sionna.phy.channel import ChannelModel, exp_corr_mat
from sionna.phy.channel.tr38901 import CDL, TDL, AntennaArray

from iqi_sionna._checks import finite, known_name, positive, whole
from iqi_sionna.channels.tapped_delay_line import TappedDelayLine, doppler_hz
from iqi_sionna.channels.urban import UrbanChannel
from iqi_sionna.delay_profile import CHANNEL_NAMES, DelayProfile
from iqi_sionna.limits import DEFAULT_DELAY_SPREAD_NS


def make_channel(
    name: str | DelayProfile = "rayleigh",
    speed_kmh: float = 0.0,
    *,
    carrier_frequency: float = 2.5e9,
    num_rx_ant: int = 1,
    bandwidth: float = 5e6,
    delay_spread: float = DEFAULT_DELAY_SPREAD_NS / 1e9,
    antenna_correlation: float = 0.0,
    precision: str | None = None,
) -> ChannelModel:
    """A channel from two TX antennas with a mean gain of one, in SI units but for the speed.

    `bandwidth` spaces the taps of `rayleigh`, `delay_spread` scales TDL and CDL, and
    `antenna_correlation` is that of neighbouring antennas at both ends of a TDL.
    """
    recipe = {key: value for key, value in locals().items() if key != "precision"}
    doppler_hz(speed_kmh, carrier_frequency)
    whole("num_rx_ant", num_rx_ant, 1)
    positive("delay_spread", delay_spread)
    family = ""
    if not isinstance(name, DelayProfile):
        name = known_name("channel", name, CHANNEL_NAMES)
        family = name[:3]
    if finite("antenna_correlation", antenna_correlation, 0, 0.999) and family != "tdl":
        raise ValueError("antenna_correlation applies to the channels tdl-a to tdl-e only")
    if isinstance(name, DelayProfile) or family not in ("tdl", "cdl", "umi", "uma"):
        profile = DelayProfile.equal_taps(8, bandwidth) if name == "rayleigh" else name
        return TappedDelayLine(profile, speed_kmh, carrier_frequency, num_rx_ant, 2, precision)

    def correlation(size: int) -> Any:
        return exp_corr_mat(antenna_correlation, size, precision) if antenna_correlation else None

    def array(size: int, wavelengths: float) -> AntennaArray:
        return AntennaArray(
            1, size, "single", "V", "omni", carrier_frequency, None, wavelengths, precision
        )

    shared = {"min_speed": speed_kmh / 3.6, "precision": precision}
    if family == "tdl":
        model = TDL(
            *(name[-1].upper(), delay_spread, carrier_frequency),
            num_rx_ant=num_rx_ant,
            num_tx_ant=2,
            rx_corr_mat=correlation(num_rx_ant),
            tx_corr_mat=correlation(2),
            **shared,
        )
    else:
        # A base station sees a narrow spread of angles, so its antennas stand far apart.
        arrays = array(num_rx_ant, 0.5), array(2, 4.0)
        if family == "cdl":
            model = CDL(
                name[-1].upper(), delay_spread, carrier_frequency, *arrays, "downlink", **shared
            )
        else:
            model = UrbanChannel(name, speed_kmh, carrier_frequency, *arrays, precision)
    model.iqi_recipe = recipe
    return model


def channel_config(model: ChannelModel) -> dict[str, Any] | None:
    """JSON values that rebuild `model`, or `None` if it is not one of ours."""
    if type(model) is not TappedDelayLine:
        return getattr(model, "iqi_recipe", None)
    arguments = ("speed_kmh", "carrier_frequency", "num_rx_ant")
    return {"name": asdict(model.profile), **{key: getattr(model, key) for key in arguments}}


def channel_from_config(config: dict[str, Any], precision: str) -> ChannelModel:
    """The inverse of `channel_config`."""
    name = config["name"]
    profile = name if isinstance(name, str) else DelayProfile(**name)
    return make_channel(**{**config, "name": profile}, precision=precision)
