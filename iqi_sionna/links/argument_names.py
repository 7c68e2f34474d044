"""Answers a flag's name, or a mistyped one, with the argument that a link takes for it."""

from collections.abc import Collection, Iterable

from iqi_sionna._support.checks import suggestion
from iqi_sionna.plugins.registry import loaded_receivers

_INSTEAD = {
    "constellation=...": "modulation",
    "channel_model=...": "channel",
    "num_blocks=...": "blocks",
    "channel_model=make_channel(name, num_rx_ant=...)": "rx_antennas num_rx_ant",
    "channel_model=make_channel(name, ...)": "speed_kmh carrier_ghz carrier_frequency "
    "delay_spread delay_spread_ns antenna_correlation k_factor_db",
    "resource_grid=make_resource_grid(...)": "numerology subcarriers fft_size guard_carriers "
    "cyclic_prefix cyclic_prefix_length subcarrier_spacing subcarrier_spacing_khz",
    "tx_iqi or rx_iqi=Imbalance.from_irr(...)": "irr_db tx_irr_db rx_irr_db",
    "tx_iqi or rx_iqi=Imbalance.from_db(...)": "iqi_convention tx_gain_db rx_gain_db "
    "tx_phase_deg rx_phase_deg",
    "tx_iqi or rx_iqi=imbalance.with_filters(...)": "tx_skew rx_skew tx_i_filter tx_q_filter "
    "rx_i_filter rx_q_filter",
    "it to the link's call, or to sweep": "snr_db ebno_db",
}


def refuse_unknown(owner: str, names: Iterable[str], known: Collection[str]) -> None:
    """Raise for the first of `names` that is not `known`."""
    options = {each.name for kind in loaded_receivers().values() for each in kind.options}
    for name in (name for name in names if name not in known):
        ways = [way for way, settings in _INSTEAD.items() if name in settings.split()]
        ways += [f"receiver_options={{{name!r}: ...}}"] * (name in options)
        hint = f" Give {ways[0]}" if ways else suggestion(name, known)
        raise ValueError(f"{owner} has no argument {name!r}.{hint}")
