"""Plug in a receiver of your own, and sweep it beside a built-in one."""

from typing import Any

from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import rows, sweep

# isort: split
# Keras comes after our layers or links, which choose its backend.
from keras import ops

grid = make_resource_grid(num_blocks=41)
detector = DifferentialDetector(grid, num_bits_per_symbol=2, hard_out=True)


def whitening_receiver(y: Any, no: Any) -> Any:
    """Cancels the RX image by making each frame uncorrelated with its own mirror."""
    image = ops.conj(ops.roll(ops.flip(y, -1), 1, axis=-1))
    correlation = ops.mean(y * ops.conj(image), axis=(3, 4), keepdims=True)
    power = ops.mean(y * ops.conj(y), axis=(3, 4), keepdims=True)
    return detector(y - correlation / (2 * power) * image)


links = {
    "uncompensated": DifferentialLink(resource_grid=grid, rx_iqi="moderate"),
    "mine": DifferentialLink(whitening_receiver, resource_grid=grid, rx_iqi="moderate"),
}
result = sweep(links, snr_db="10:5:25", frames=300, out="results/own-receiver")

for row in rows(result):
    print(f"{row['label']:14} {row['snr_db']:4.0f} dB   BER {row['ber']:.1e}")
assert result.curve("mine")[-1].ber.high < result.curve("uncompensated")[-1].ber.low
