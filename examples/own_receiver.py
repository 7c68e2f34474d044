"""Plug in a receiver of your own, and sweep it beside a built-in one."""

import tensorflow as tf

from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import rows, sweep

grid = make_resource_grid(num_blocks=41)
detector = DifferentialDetector(grid, num_bits_per_symbol=2, hard_out=True)


def whitening_receiver(y: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    """Cancels the RX image by making each frame uncorrelated with its own mirror."""
    image = tf.math.conj(tf.roll(tf.reverse(y, [-1]), 1, axis=-1))
    correlation = tf.reduce_mean(y * tf.math.conj(image), axis=(3, 4), keepdims=True)
    power = tf.reduce_mean(y * tf.math.conj(y), axis=(3, 4), keepdims=True)
    return detector(y - correlation / (2 * power) * image)


links = {
    "uncompensated": DifferentialLink(resource_grid=grid, rx_iqi="moderate"),
    "mine": DifferentialLink(whitening_receiver, resource_grid=grid, rx_iqi="moderate"),
}
result = sweep(links, snr_db="10:5:25", frames=300, out="results/own-receiver")

for row in rows(result):
    print(f"{row['label']:14} {row['snr_db']:4.0f} dB   BER {row['ber']:.1e}")
assert result.curve("mine")[-1].ber.high < result.curve("uncompensated")[-1].ber.low
