"""The frequency domain, with the inter-carrier interference (ICI) that motion causes."""

import math
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, constant, fft, ifft, is_on_gpu, materialize
from iqi_sionna.channels.response import STENCIL, Interpolated, response_parts
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.layers.core.alamouti import Quaternion, band_sum
from iqi_sionna.links.media.frequency_domain import BlockStep, FrequencyDomain

# Up to so many subcarriers, one real matrix is faster than two FFTs.
MOST_BY_MATRIX = 100


class FrequencyIciDomain(FrequencyDomain):
    """Within a symbol, each subcarrier's gain moves along a straight line.

    This is equation (16) of the manual's system model. The channel gives the gains in the
    middle of each FFT window, and their slopes per sample.
    """

    @property
    def has_ffts(self) -> bool:
        return self.layout.num_active > MOST_BY_MATRIX

    def realise(self, sampler: ChannelSampler, a: Tensor, tau: Tensor) -> Tensor:
        layout = self.layout
        symbols = sampler.factor // layout.symbol_length
        steps = math.ceil(layout.num_ofdm_symbols / symbols) + STENCIL - 1
        h = materialize(response_parts(layout.frequencies, a[..., :steps], tau))
        return Interpolated.with_slopes(h, symbols, sampler.factor)

    def block_middles(self, blocks: NDArray[Any]) -> NDArray[Any]:
        return self.layout.window_middle + (2 * blocks + 0.5) * self.layout.symbol_length

    def _faded(self, blocks: Quaternion, prepare: BlockStep, channel: Tensor) -> Quaternion:
        direct, changed = self._each_kind(blocks, prepare, channel)
        return (direct + self._ramped(changed)).materialize()

    def _ramped(self, blocks: Quaternion) -> Quaternion:
        """Multiply each symbol's samples by their distance from the middle of the window."""
        layout, parts = self.layout, blocks.parts
        size, offsets = layout.fft_size, layout.offsets
        if self.has_ffts:
            # DC is not the first entry. That only turns the samples, which the FFT undoes.
            samples = ifft(layout.with_nulls(blocks.pairs()))
            ramp = constant(np.arange(size) - (size - 1) / 2, samples.dtype)
            return Quaternion.from_pairs(layout.active(fft(samples * ramp)))
        # A subcarrier leaks into one that is `d` above it by `(j cot(pi d / size) - 1) / 2`.
        angles = np.pi * (offsets - offsets[:, None]) / size
        cotangents = np.divide(1, np.tan(angles), out=np.zeros_like(angles), where=angles != 0)
        turned = _times_matrix(parts, constant(cotangents / 2, parts.dtype))
        others = materialize(band_sum(parts)) - parts
        return Quaternion(turned).times_complex(0.0, 1.0) - Quaternion(others) * 0.5


def _times_matrix(parts: Tensor, matrix: Tensor) -> Tensor:
    """Return `parts @ matrix`, over the subcarriers."""
    if is_on_gpu():
        return ops.reshape(ops.reshape(parts, [-1, matrix.shape[0]]) @ matrix, ops.shape(parts))
    # With the frames last, whole vectors move to the product and back.
    columns = ops.transpose(parts, (5, 0, 2, 3, 4, 1))
    product = ops.transpose(matrix) @ materialize(ops.reshape(columns, [matrix.shape[0], -1]))
    return ops.transpose(ops.reshape(materialize(product), ops.shape(columns)), (1, 5, 2, 3, 4, 0))
