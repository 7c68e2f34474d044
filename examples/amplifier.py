"""A power amplifier (Rapp's model) as an impairment of your own, at three back-offs."""

from typing import Any

from iqi_sionna.layers.core import Impairment
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import rows, sweep

# isort: split
# Keras comes after our layers or links, which choose its backend.
from keras import ops


class RappAmplifier(Impairment):
    """`x / (1 + (|x|^2 / P_sat)^p)^(1 / 2p)`, saturating `backoff_db` above an antenna's power."""

    def __init__(self, backoff_db: float, smoothness: float = 2.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # Each of the two antennas sends half of the power.
        self.saturation, self.smoothness = 0.5 * 10 ** (backoff_db / 10), smoothness
        self.remember(backoff_db=backoff_db, smoothness=smoothness)

    def distort(self, x: Any) -> Any:
        drive = ops.real(x * ops.conj(x)) / self.saturation
        gain = (1 + drive**self.smoothness) ** (-0.5 / self.smoothness)
        return x * ops.cast(gain, x.dtype)


shared = {"num_bits_per_symbol": 3, "num_blocks": 20}
links = {
    f"back-off {backoff} dB": DifferentialLink(tx_impairments=[RappAmplifier(backoff)], **shared)
    for backoff in (9, 3, 0)
}
result = sweep(links, snr_db="10:5:30", frames=200, out="results/amplifier")

for row in rows(result):
    print(f"{row['label']:14} {row['snr_db']:4.0f} dB   BER {row['ber']:.1e}")
linear, mild, hard = (result.curve(label)[-1].ber for label in links)
assert linear.value < mild.value < hard.low
