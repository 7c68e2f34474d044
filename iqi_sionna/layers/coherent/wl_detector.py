"""Coherent detection that estimates the image channel too."""

from typing import Any

import numpy as np
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.backend import Tensor, constant, make_complex
from iqi_sionna.layers.coherent import pilot_filters
from iqi_sionna.layers.coherent.combiner import Combined, combine
from iqi_sionna.layers.coherent.detector import PilotDetector
from iqi_sionna.layers.coherent.pilots import select
from iqi_sionna.layers.core import rx_image
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero
from iqi_sionna.layers.core.base import serializable


@serializable
class CoherentWLDetector(PilotDetector):
    """Estimates `P` and `Q` of `Z = P U + Q bar(U)` from pilots, and equalises mirror pairs.

    It removes the RX image blindly, which whitens the noise, then runs a Wiener filter over
    frequency, for paths within the prefix, and one over time, for the Doppler that it measures.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK.
        constellation: in its place, Sionna's QAM or a name such as `16qam`.
        hard_out: whether to give bits in place of LLRs.
        pilot_spacing, pilot_boost_db: the encoder's; 8 blocks and 0 dB.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and `no`. Hard decisions
    without `no` tune the filters for `no = 1e-3`.

    Output: `[batch, n]` LLRs of the data blocks, or with `hard_out=True` bits.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> grid = make_resource_grid(num_blocks=21)
    >>> y, no = keras.Input([1, 1, 42, 64], dtype="complex64"), keras.Input([])
    >>> CoherentWLDetector(grid, 2, pilot_spacing=10)(y, no).shape  # 18 of the blocks carry data
    (None, 4464)
    """

    def __init__(
        self, resource_grid: ResourceGrid, num_bits_per_symbol: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self._frequency = pilot_filters.frequency_filter(self.pilots)
        self._time = pilot_filters.time_filters(self.pilots)

    def equalise(self, *inputs: Tensor) -> Combined:
        y, no = inputs
        blocks = self.layout.to_blocks(y)
        data = select(blocks, self.pilots.data_positions)
        gamma_r = rx_image.gamma_r(ops.sum(rx_image.block_sums(data), axis=0))
        pilots = rx_image.remove_image(select(blocks, self.pilots.positions), *gamma_r)
        observed = (pilots @ self.pilots.block(self.rdtype).inverse()).materialize()

        power = off_zero(_frame_mean(observed.norm2()) / 2)
        noise_ratio = ops.clip(no / (self.pilots.power * power), 1e-7, 1e3)
        direct, image, direct_noise, image_noise = self._filter_frequency(observed, noise_ratio)
        doppler = _doppler_index(direct, direct_noise * power)
        direct, direct_gain = self._filter_time(direct, doppler, direct_noise)
        image_ratio = image_noise * power / off_zero(_frame_mean(image.norm2()) / 2)
        image, image_gain = self._filter_time(image, doppler, image_ratio)
        no = no + power * (direct_noise * direct_gain + image_noise * image_gain)
        return combine(rx_image.remove_image(data, *gamma_r), direct, no, image)

    def _filter_frequency(
        self, observed: Quaternion, noise_ratio: Tensor
    ) -> tuple[Quaternion, Quaternion, Tensor, Tensor]:
        """Both channels at the pilots, and the noise left in each over the channel's power."""
        design = self._frequency
        shrink = 1 / (constant(design.powers, self.rdtype) + noise_ratio)
        modes = observed.pairs() @ constant(design.analysis, self.cdtype)
        modes = modes * make_complex(shrink, ops.zeros_like(shrink))[..., 0, :]

        def synthesise(basis: Any) -> tuple[Quaternion, Tensor]:
            energies = constant(np.mean(np.abs(basis) ** 2, axis=1), self.rdtype)
            noise = noise_ratio * ops.sum(energies * shrink * shrink, axis=-1, keepdims=True)
            return Quaternion.from_pairs(modes @ constant(basis, self.cdtype)).materialize(), noise

        direct, direct_noise = synthesise(design.direct)
        image, image_noise = synthesise(design.image)
        return direct, image, direct_noise, image_noise

    def _filter_time(
        self, at_pilots: Quaternion, doppler: Tensor, noise_ratio: Tensor
    ) -> tuple[Quaternion, Tensor]:
        """The channel at the data blocks, and the share of the noise that the filter passes."""
        design, ratios = self._time, pilot_filters.NOISE_RATIOS
        noise_index = _count_below(np.sqrt(ratios[1:] * ratios[:-1]), noise_ratio)
        choice = (doppler * len(ratios) + noise_index)[:, :, 0, 0, 0]
        weights = ops.take(constant(design.weights, self.rdtype), choice, axis=0)
        weights = ops.take(weights, design.patterns.astype(np.int32), axis=2)
        # To [window, block, batch, antenna, entry, 1, 1].
        weights = ops.transpose(weights, (3, 2, 0, 1, 4))[..., None, None]
        first, *others = (
            select(at_pilots, sources) * weights[i] for i, sources in enumerate(design.sources.T)
        )
        return sum(others, first).materialize(), _frame_mean(ops.sum(weights * weights, axis=0))


def _frame_mean(x: Tensor) -> Tensor:
    return ops.mean(x, axis=(0, 3, 4, 5), keepdims=True)[0]


def _count_below(thresholds: Any, x: Tensor) -> Tensor:
    below = ops.cast(constant(thresholds, x.dtype) < x, "int32")
    return ops.sum(below, axis=-1, keepdims=True)


def _doppler_index(channel: Quaternion, noise: Tensor) -> Tensor:
    """The first filter of the bank that is fast enough for the change between pilots."""
    change = Quaternion(channel.parts[1:] - channel.parts[:-1])
    decorrelation = (_frame_mean(change.norm2()) / 4 - noise) / off_zero(
        ops.maximum(_frame_mean(channel.norm2()) / 2 - noise, noise)
    )
    return _count_below(1 - pilot_filters.CORRELATIONS[:-1], decorrelation)
