"""The `wl` link written the plain way, as the baseline: Sionna's blocks and 2x2 matrices."""

from functools import partial

import numpy as np
import tensorflow as tf
from sionna.phy.channel import ChannelModel, OFDMChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna import Imbalance

# The ways to run it.
MODES = {"graph": tf.function, "XLA": partial(tf.function, jit_compile=True)}


def alamouti(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """`[[a, b], [-b*, a*]]` on two new last axes."""
    lower = tf.stack([-tf.math.conj(b), tf.math.conj(a)], -1)
    return tf.stack([tf.stack([a, b], -1), lower], -2)


def bar(grid: tf.Tensor) -> tf.Tensor:
    """The conjugate of the mirror subcarrier."""
    return tf.math.conj(tf.roll(tf.reverse(grid, [-1]), 1, -1))


def inverse(m: tf.Tensor) -> tf.Tensor:
    """Of 2x2 matrices. XLA has no `tf.linalg.inv` for complex ones."""
    a, b, c, d = m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]
    adjugate = tf.stack([tf.stack([d, -b], -1), tf.stack([-c, a], -1)], -2)
    return adjugate / (a * d - b * c)[..., None, None]


class PlainLink:
    """QPSK with the same imbalance at both ends. It does less than ours: the RX image stays in."""

    def __init__(
        self, grid: ResourceGrid, model: ChannelModel, imbalance: Imbalance, warmup_blocks: int
    ) -> None:
        self.grid, self.imbalance, self.warmup_blocks = grid, imbalance, warmup_blocks
        self.source, self.mapper = BinarySource(), Mapper("qam", 2)
        self.demapper = Demapper("maxlog", "qam", 2, hard_out=True)
        self.channel = OFDMChannel(model, grid)

    def __call__(self, batch_size: int, no: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        size, blocks = self.grid.fft_size, self.grid.num_ofdm_symbols // 2
        active = np.asarray(self.grid.effective_subcarrier_ind)
        bits = self.source([blocks - 1, batch_size, size, 4])
        symbols = self.mapper(bits) / 2**0.5
        start = tf.eye(2, batch_shape=[batch_size, size], dtype=tf.complex64)
        sent = tf.scan(tf.matmul, alamouti(symbols[..., 0], symbols[..., 1]), start)
        x = tf.transpose(tf.concat([start[None], sent], 0), (1, 3, 0, 4, 2))
        x = tf.reshape(x, [batch_size, 1, 2, -1, size]) * np.isin(np.arange(size), active)
        y = self._mix(self.channel(self._mix(x), no))[:, 0, 0]

        z, image = (
            tf.transpose(alamouti(g[:, 0::2], g[:, 1::2]), (1, 0, 2, 3, 4)) for g in (y, bar(y))
        )
        inputs = z[:-1], image[:-1], z[1:], image[1:]
        *_, metric = tf.scan(self._step, inputs, (0 * start, start, start[..., 0]))
        bits_hat = self.demapper(metric[self.warmup_blocks :], no)
        return tf.gather(bits[self.warmup_blocks :], active, axis=2), tf.gather(
            bits_hat, active, axis=2
        )

    def _mix(self, grid: tf.Tensor) -> tf.Tensor:
        return self.imbalance.alpha * grid + self.imbalance.beta * bar(grid)

    def _step(
        self, state: tuple[tf.Tensor, ...], inputs: tuple[tf.Tensor, ...]
    ) -> tuple[tf.Tensor, ...]:
        gamma, correlation, _ = state
        before, image_before, now, image_now = inputs
        metric = tf.matmul(before + gamma @ image_before, now + gamma @ image_now, adjoint_a=True)
        metric = metric[..., 0, :]
        decided = tf.complex(tf.sign(tf.math.real(metric)), tf.sign(tf.math.imag(metric))) / 2
        u = alamouti(decided[..., 0], decided[..., 1])
        xi, delta = now - before @ u, image_now - image_before @ u
        correlation = 0.81 * correlation + tf.matmul(delta, delta, adjoint_b=True)
        gamma -= tf.matmul(xi + gamma @ delta, delta, adjoint_b=True) @ inverse(correlation)
        return gamma, correlation, metric
