"""The coherent Alamouti combiner."""

from functools import partial
from typing import Any, NamedTuple

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor, each_block, materialize
from iqi_sionna.layers.core.alamouti import Quaternion, mirror, off_zero, sum_antennas
from iqi_sionna.layers.core.base import GridLayer, serializable


class Combined(NamedTuple):
    """`matched = gain U + noise`, each entry's noise having the variance `gain * no`."""

    matched: Quaternion
    gain: Tensor
    no: Tensor


def combine(
    blocks: Quaternion, direct: Quaternion, no: Tensor, image: Quaternion | None = None
) -> Combined:
    """Equalise `Z = P U + Q bar(U)`: by matched filter, and with `Q` by LMMSE on mirror pairs."""
    no = off_zero(no)
    quietest = ops.min(no, axis=1, keepdims=True)
    equalise = partial(_equalised, quietest / no, quietest)
    paths = [direct] if image is None else [direct, image]
    matched, gain = each_block(equalise, blocks, *paths)
    return Combined(matched, gain, quietest)


def _equalised(
    weight: Tensor, no: Tensor, blocks: Quaternion, direct: Quaternion, image: Any = None
) -> tuple[Quaternion, Tensor]:
    """Return `matched` and `gain`, with a `weight` for each antenna against the noise `no`."""
    matched = ((direct.H @ blocks) * weight).materialize().sum_antennas()
    gain = sum_antennas(direct.norm2() * weight)
    if image is not None:
        matched += ((image.H @ blocks) * weight).materialize().sum_antennas().bar()
        gain = materialize(gain + mirror(sum_antennas(image.norm2() * weight)))
        cross = ((direct.H @ image) * weight).materialize().sum_antennas()
        cross = (cross + cross.bar().H).materialize()
        # An entry of U has the power 1/2, hence the 2.
        share = materialize(1 / (mirror(gain) + 2 * no))
        matched = (matched - (cross @ matched.materialize().bar()) * share).materialize()
        gain = ops.maximum(gain - cross.norm2() * share, 0)
    return matched, gain + ops.zeros_like(matched.parts[..., :1, :1, :])


@serializable
class AlamoutiCombiner(GridLayer):
    """`x_hat = sqrt(2) L^H Z / |L|^2`, over all RX antennas, with `L` the block's mean channel.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`; the frequency response `h`,
    `[batch, 1, num_rx_ant, 1, 2, num_ofdm_symbols or 1, fft_size]`; and `no`.

    Outputs: unbiased symbols `x_hat` and their noise variance `no_eff`, each `[batch, n]`, as
    Sionna's `Demapper` takes them.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> h = keras.Input([1, 1, 1, 2, 42, 64], dtype="complex64")
    >>> x_hat, no_eff = AlamoutiCombiner(grid)(y, h, no)
    >>> x_hat.shape
    (None, 2604)
    """

    def call(self, y: Tensor, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        length = self.compute_output_spec(y, h, no)[0].shape[1]
        blocks = self.layout.to_blocks(ops.cast(y, self.cdtype))
        channel = self.layout.channel_blocks(ops.cast(h, self.cdtype))
        matched, gain, no = combine(blocks, channel, self.noise_variance(no, None, y.shape[2]))
        gain = off_zero(gain)
        x_hat = (matched * (2**0.5 / gain)).pairs()
        no_eff = ops.repeat((2 * no / gain)[..., 0, :], 2, axis=-2)
        x_hat, no_eff = (ops.reshape(ops.swapaxes(x, 0, 1), (-1, length)) for x in (x_hat, no_eff))
        return x_hat, no_eff

    def compute_output_spec(
        self, y: Tensor, h: Tensor, no: Tensor
    ) -> tuple[keras.KerasTensor, keras.KerasTensor]:
        self.check_channel(h.shape, y.shape)
        shape = (y.shape[0], y.shape[3] * self.layout.num_active)
        return keras.KerasTensor(shape, self.cdtype), keras.KerasTensor(shape, self.rdtype)
