"""The frequency domain, with the inter-carrier interference (ICI) that motion causes."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.channels.response import STENCIL, as_parts, frequency_response, slopes, upsample
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum
from iqi_sionna.links.media.frequency_domain import FrequencyDomain

# Up to so many subcarriers, one real matrix is faster than two FFTs.
MOST_BY_MATRIX = 100


class FrequencyIciDomain(FrequencyDomain):
    """Within a symbol, each subcarrier's gain moves along a straight line.

    This is equation (16) of the manual's system model. The channel is a pair: the gains in the
    middle of each FFT window, and their slopes per sample.
    """

    @property
    def has_ffts(self) -> bool:
        return self.layout.num_active > MOST_BY_MATRIX

    def realise(self, sampler: ChannelSampler, a: Tensor, tau: Tensor) -> Tensor:
        layout = self.layout
        symbols = sampler.factor // layout.symbol_length
        steps = math.ceil(layout.num_ofdm_symbols / symbols) + STENCIL - 1
        h = as_parts(frequency_response(layout.frequencies, a[..., :steps], tau))
        gains, changes = upsample(h, symbols), slopes(h, symbols, sampler.factor)
        # Without the spare symbols, all speeds share the code of the later stages.
        return gains[: layout.num_ofdm_symbols], changes[: layout.num_ofdm_symbols]

    def block_middles(self, blocks: NDArray[Any]) -> NDArray[Any]:
        return self.layout.window_middle + (2 * blocks + 0.5) * self.layout.symbol_length

    def response(self, channel: Tensor) -> Tensor:
        return super().response(channel[0])

    def _faded(self, sent: Quaternion, channel: Tensor) -> Quaternion:
        gains, changes = channel
        leaked = self._ramped(super()._faded(sent, changes).materialize())
        return super()._faded(sent, gains) + leaked

    def _ramped(self, blocks: Quaternion) -> Quaternion:
        """Multiply each symbol's samples by their distance from the middle of the window."""
        layout, parts = self.layout, blocks.parts
        size, offsets = layout.fft_size, layout.offsets
        if self.has_ffts:
            # DC is not the first entry. That only turns the samples, which the FFT undoes.
            samples = tf.signal.ifft(layout.with_nulls(blocks.pairs()))
            ramp = tf.constant(np.arange(size) - (size - 1) / 2, samples.dtype)
            return Quaternion.from_pairs(layout.active(tf.signal.fft(samples * ramp)))
        # A subcarrier leaks into one that is `d` above it by `(j cot(pi d / size) - 1) / 2`.
        angles = np.pi * (offsets - offsets[:, None]) / size
        cotangents = np.divide(1, np.tan(angles), out=np.zeros_like(angles), where=angles != 0)
        rows = tf.reshape(parts, [-1, layout.num_active])
        turned = tf.reshape(rows @ tf.constant(cotangents / 2, parts.dtype), tf.shape(parts))
        others = materialize(band_sum(parts)) - parts
        return Quaternion(turned).times_complex(0.0, 1.0) - Quaternion(others) * 0.5
