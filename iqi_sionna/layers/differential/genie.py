"""Widely-linear detection with the true channel and imbalance: a yardstick for `wl` and `pb`."""

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor, each_block
from iqi_sionna.layers.core.alamouti import Quaternion, compensate
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.frame_detector import FrameDetector
from iqi_sionna.layers.core.psk import flatten_bits
from iqi_sionna.layers.differential.detector import compare_blocks
from iqi_sionna.layers.steps.soft_decisions import fresh_track


@serializable
class GenieDetector(FrameDetector):
    """Differential detection of `Z + Gamma bar(Z)`, with the true `Gamma = -Q bar(P)^-1`.

    As in the blind receivers' decisions, a block's `Gamma` also serves for the block before it.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; or give its `constellation`.
        hard_out: whether to give bits in place of LLRs.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`; the channels `P` and `Q` of
    `Z = P S + Q bar(S)`, each `[batch, 1, num_rx_ant, 1, 2, num_ofdm_symbols or 1, fft_size]`;
    and `no`.

    Output: `[batch, n]` LLRs, or with `hard_out=True` bits, which need no `no`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> direct, image = (keras.Input([1, 1, 1, 2, 1, 64], dtype="complex64") for _ in range(2))
    >>> GenieDetector(grid, 2)(y, direct, image, no).shape
    (None, 4960)
    """

    def call(self, y: Tensor, direct: Tensor, image: Tensor, no: Tensor | None = None) -> Tensor:
        self.compute_output_spec(y, direct, image)
        signals = (ops.cast(x, self.cdtype) for x in (y, direct, image))
        return self.detect(*signals, self.noise_or_default(no, y, 1.0))

    def compute_output_spec(
        self, y: Tensor, direct: Tensor, image: Tensor, no: Tensor | None = None
    ) -> keras.KerasTensor:
        self.check_channel(direct.shape, y.shape)
        self.check_channel(image.shape, y.shape)
        return self.bits_spec(y.shape[0], y.shape[3] // 2 - 1)

    def _detect(self, blocks: Quaternion, *inputs: Tensor) -> Tensor:
        *channels, no = inputs
        count = blocks.parts.shape[0] - 1
        paths = [Quaternion(self.layout.channel_blocks(h).parts[-count:]) for h in channels]

        def compensated(p: Quaternion, q: Quaternion, *both: Quaternion) -> list[Quaternion]:
            gamma = (-(q @ p.bar().inverse().materialize())).materialize()
            return [compensate(gamma, z, z.bar()).materialize() for z in both]

        both = Quaternion(blocks.parts[:-1]), Quaternion(blocks.parts[1:])
        previous, current = each_block(compensated, *paths, *both)
        weight = ops.ones((count, 1, 1, 1, 1, 1), self.rdtype)
        track = fresh_track(Quaternion(blocks.parts[0]))
        no = None if self.hard_out else no
        return flatten_bits(compare_blocks(self.psk, previous, current, no, weight, track)[0])
