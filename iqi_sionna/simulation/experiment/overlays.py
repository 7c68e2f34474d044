"""The theory that belongs to a simulated point."""

import cmath
import math

import numpy as np

from iqi_sionna import theory
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.imbalance import Imbalance
from iqi_sionna.spec.impairments import impairment_settings
from iqi_sionna.spec.link_spec import LinkSpec

# Each formula's name in a legend.
FORMULAS = {
    "exact": "exact, static, no imbalance",
    "integral": "approximation",
    "closed-form": "closed form",
    "floor": "approximate floor",
}
# The most that a subcarrier's power may be correlated with its mirror's, as a mean over the band.
# An RX image that fades with its signal causes no floor.
MAX_MIRROR_CORRELATION = 0.5


def of_point(formulas: list[str], settings: Settings) -> dict[str, float | str]:
    """The BER by each formula, or the reason why it does not apply."""
    found: dict[str, float | str] = {}
    for formula in formulas:
        snr_db = settings.snr_db
        if snr_db is None:
            # The exact BER is that of perfect mixers, which add no power.
            spec = settings.link()
            no = spec.payload.no_at_0_db if formula == "exact" else spec.no_at_0_db
            snr_db = (settings.ebno_db or 0) - 10 * math.log10(no)
        try:
            found[formula] = evaluate(formula, settings, snr_db)
        except theory.OutOfRangeError as error:
            found[formula] = str(error)
    return found


def evaluate(formula: str, settings: Settings, snr_db: float) -> float:
    """The BER by this formula, or `OutOfRangeError` with the reason why it does not apply."""
    spec = settings.link()
    bits, coherent = settings.num_bits_per_symbol, not spec.payload.is_differential
    channel, bandwidth = spec.channel, spec.frame.grid.bandwidth
    is_rayleigh = channel.has_independent_paths and channel.profile(bandwidth).line_of_sight is None
    _require(is_rayleigh, "uncorrelated Rayleigh fading")
    _require(settings.coderate is None, "an uncoded link")
    if formula == "exact":
        antennas, qam = settings.rx_antennas, settings.is_qam
        return float(
            theory.exact_ber(snr_db, bits, coherent=coherent, num_rx_ant=antennas, qam=qam)
        )

    _require(not settings.is_qam, "PSK")
    tx, rx = spec.tx_iqi.imbalances, spec.rx_iqi.imbalances
    _require(settings.receiver in ("differential", "coherent"), "an uncompensated receiver")
    _require(not settings.speed_kmh and not settings.cfo_hz, "a static channel")
    _require(not settings.given(*impairment_settings()), "mixers as the only impairment")
    _require(not settings.given("tx_spread", "rx_spread"), "mixers without a spread")
    _require(settings.rx_antennas == 1, "one RX antenna")
    _require(len(set(tx)) == 1 and not tx[0].is_selective + rx[0].is_selective, "flat imbalance")
    tx_irr, rx_irr = tx[0].irr_db, rx[0].irr_db
    fades_apart = _mirror_correlation(spec) < MAX_MIRROR_CORRELATION
    _require(rx_irr == math.inf or fades_apart, "mirror subcarriers that fade independently")
    if formula != "floor":
        closed = formula == "closed-form"
        return float(
            theory.ber(snr_db, bits, tx_irr, rx_irr, coherent=coherent, closed_form=closed)
        )
    if rx_irr == math.inf:
        return tx_floor(tx[0], bits, coherent)
    if tx_irr == math.inf:
        return float(theory.rx_floor(rx_irr, bits, coherent=coherent))
    return float(theory.ber(math.inf, bits, tx_irr, rx_irr, coherent=coherent))


def tx_floor(mixer: Imbalance, num_bits_per_symbol: int, coherent: bool) -> float:
    """Return the floor of this TX mixer, which depends on the angle of its image too."""
    irr_db, angle = mixer.irr_db, math.degrees(cmath.phase(mixer.gamma_t))
    return float(theory.tx_floor(irr_db, num_bits_per_symbol, coherent=coherent, angle_deg=angle))


def _mirror_correlation(spec: LinkSpec) -> float:
    grid = spec.frame.grid
    distances, profile = 2 * grid.frequencies, spec.channel.profile(grid.bandwidth)
    correlation = np.exp(-2j * np.pi * np.outer(distances, profile.delays)) @ profile.powers
    return float(np.mean(np.abs(correlation) ** 2))


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise theory.OutOfRangeError(f"the formula needs {what}")
