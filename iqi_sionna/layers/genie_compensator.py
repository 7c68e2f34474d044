"""Widely-linear compensation with the true channel and imbalance: a bound for the blind ones."""

import keras
from keras import ops

from iqi_sionna._backend import Tensor
from iqi_sionna.layers.base import GridLayer, serializable
from iqi_sionna.layers.wl_cell import compensate


@serializable
class GenieCompensator(GridLayer):
    """`Z + Gamma bar(Z)` with `Gamma = -Q bar(P)^-1`, for `Z = P S + Q bar(S)`.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, then the direct channel `P`
    and the image channel `Q`, each `[batch, 1, num_rx_ant, 1, 2, num_ofdm_symbols or 1, fft_size]`.

    Output: the shape of `y`.
    """

    def call(self, y: Tensor, direct: Tensor, image: Tensor) -> Tensor:
        self.compute_output_spec(y, direct, image)
        p, q = (self.layout.channel_blocks(ops.cast(h, self.cdtype)) for h in (direct, image))
        gamma = (-(q @ p.bar().inverse().stored())).stored()
        blocks = self.layout.to_blocks(ops.cast(y, self.cdtype))
        return self.layout.to_grid(compensate(gamma, blocks, blocks.bar()).stored())

    def compute_output_spec(self, y: Tensor, direct: Tensor, image: Tensor) -> keras.KerasTensor:
        self.check_channel(direct.shape, y.shape)
        self.check_channel(image.shape, y.shape)
        return keras.KerasTensor(y.shape, self.cdtype)
