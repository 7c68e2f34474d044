"""The best that removing a common phase can do: a link whose oscillator has none."""

import numpy as np
import tensorflow as tf


def without_common_phase(phase_noise, medium):
    """`phase_noise`, less its true mean over each FFT window of this time domain. The ICI stays."""
    grid = medium.layout
    length, prefix, count = grid.symbol_length, grid.cyclic_prefix_length, grid.num_ofdm_symbols
    first = round(float(medium.block_middles(np.array(0))) - length - prefix / 2)
    symbols = np.clip((np.arange(count * length + 1000) - first) // length, 0, count - 1)

    def impair(x):
        carrier = phase_noise(tf.ones_like(x[:, :, :1]))
        windows = tf.reshape(
            carrier[..., first : first + count * length], (-1, 1, 1, count, length)
        )
        common = tf.math.sign(tf.reduce_sum(windows[..., prefix:], axis=-1))
        return x * carrier * tf.math.conj(tf.gather(common, symbols[: x.shape[-1]], axis=-1))

    return impair
