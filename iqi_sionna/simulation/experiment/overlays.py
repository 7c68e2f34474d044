"""The theory that belongs to a simulated point."""

import math

from iqi_sionna import theory
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.impairments import impairment_settings

# Each formula's name in a legend.
FORMULAS = {
    "exact": "exact, static, no imbalance",
    "integral": "approximation",
    "closed-form": "closed form",
    "floor": "approximate floor",
}


def of_point(formulas: list[str], settings: Settings) -> dict[str, float | str]:
    """The BER by each formula, or the reason why it does not apply."""
    found: dict[str, float | str] = {}
    for formula in formulas:
        snr_db = settings.snr_db
        if snr_db is None:
            snr_db = (settings.ebno_db or 0) - 10 * math.log10(settings.link().payload.no_at_0_db)
        try:
            found[formula] = evaluate(formula, settings, snr_db)
        except theory.OutOfRangeError as error:
            found[formula] = str(error)
    return found


def evaluate(formula: str, settings: Settings, snr_db: float) -> float:
    """The BER by this formula, or `OutOfRangeError` with the reason why it does not apply."""
    spec = settings.link()
    bits, coherent = settings.num_bits_per_symbol, not spec.payload.is_differential
    rayleigh = spec.channel.has_profile or settings.channel in ("tdl-a", "tdl-b", "tdl-c")
    rayleigh = rayleigh and settings.k_factor_db is None
    rayleigh = rayleigh and getattr(settings.channel, "line_of_sight", None) is None
    _require(rayleigh and not settings.antenna_correlation, "uncorrelated Rayleigh fading")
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
    if formula != "floor":
        closed = formula == "closed-form"
        return float(
            theory.ber(snr_db, bits, tx_irr, rx_irr, coherent=coherent, closed_form=closed)
        )
    if rx_irr == math.inf:
        return float(theory.tx_floor(tx_irr, bits, coherent=coherent))
    if tx_irr == math.inf:
        return float(theory.rx_floor(rx_irr, bits, coherent=coherent))
    return float(theory.ber(math.inf, bits, tx_irr, rx_irr, coherent=coherent))


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise theory.OutOfRangeError(f"the formula needs {what}")
