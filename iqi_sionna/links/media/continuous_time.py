"""Time samples through paths of exact delays, which have no sinc tails to pass the prefix."""

import math

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    fft,
    ifft,
    make_complex,
    materialize,
    take_along_last,
    take_rows,
    with_shape,
)
from iqi_sionna.channels.response import frequency_response
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.links.media.frequency_domain import FrequencyDomain
from iqi_sionna.links.media.time_domain import PULSE_TAPS, TimeDomain
from iqi_sionna.spec.domains import ROUNDING, longest_spread


class ContinuousTime(TimeDomain):
    """Between its samples, an OFDM symbol is the sum of its subcarriers.

    This is equation (14) of the manual's system model. The receiver's symbols start with the
    frame's first path. The channel is a triple: the paths' gains as polynomials in time, their
    delays, and the whole samples by which each path's symbols follow those of the first.
    """

    # Exact delays turn the subcarriers as they do there.
    path_responses = FrequencyDomain.path_responses

    def _extent(self) -> tuple[int, int, int]:
        lags = self.sampler.survey.frame_delays * self.layout.bandwidth
        # A later path still interferes in full: only what outlasts the frame's end is cut.
        most = 8 * self.layout.symbol_length - 2 * PULSE_TAPS - 1
        return PULSE_TAPS, 0, min(math.ceil(longest_spread(lags) - ROUNDING), most)

    def watch_delays(self, sampler: ChannelSampler, is_stated: bool) -> None:
        """No path comes too late for this model."""

    def realise(self, sampler: ChannelSampler, a: Tensor, tau: Tensor) -> Tensor:
        paths = a.shape[5] or sampler.survey.num_paths
        a = with_shape(a, [*a.shape[:5], paths, a.shape[6]])
        lags = self._lags_of(tau)
        # A dataset fills its frames up with paths that have no power, and any delay.
        has_power = ops.any(ops.abs(a) > 0, axis=-1)
        first = ops.min(ops.where(has_power, lags, ops.max(lags)), (1, 2, 3, 4, 5), True)
        late = ops.cast(ops.ceil(ops.maximum(lags - first, 0) - ROUNDING), "int32")
        return materialize(sampler.polynomials(ops.swapaxes(a, -1, -2))), tau, late

    def _lags_of(self, tau: Tensor) -> Tensor:
        """Return the delays in samples, `[batch, 1, RX antenna or 1, 1, TX antenna or 1, path]`."""
        by_antenna = tau[:, :, None, :, None] if len(tau.shape) == 4 else tau
        return ops.cast(by_antenna, "float64") * self.layout.bandwidth

    def response(self, channel: Tensor) -> Tensor:
        layout, (gains, tau, late) = self.layout, channel
        a = ops.swapaxes(self._mean_taps(gains), -1, -2)
        # A late path brings its own symbol for only a part of the window.
        missed = ops.cast(late + self._early - layout.cyclic_prefix_length, tau.dtype)
        share = ops.clip(1 - missed / layout.fft_size, 0, 1)
        offsets = np.arange(layout.fft_size) - layout.fft_size // 2
        frequencies = offsets * layout.subcarrier_spacing
        return frequency_response(frequencies, a * ops.cast(share[..., None], a.dtype), tau)

    def _faded(self, x: Tensor, channel: Tensor) -> Tensor:
        layout, (gains, tau, late) = self.layout, channel
        prefix, real = layout.cyclic_prefix_length, gains.dtype
        symbols = ops.reshape(x, [-1, 1, 2, layout.num_ofdm_symbols, layout.symbol_length])
        spectra = materialize(fft(symbols[..., prefix:]))
        # An impairment with a memory makes the prefix differ from its symbol's end. That
        # difference is delayed by whole samples.
        rest = materialize(symbols - self._with_prefix(symbols[..., prefix:]))
        # Each path first: `[path, batch, RX antenna or 1, TX antenna or 1, 1]`.
        advance, late = (
            ops.transpose(each[:, 0, :, 0], (3, 0, 1, 2))[..., None]
            for each in (ops.cast(late, "float64") - self._lags_of(tau), late)
        )
        cycles = advance * constant(np.fft.fftfreq(layout.fft_size), "float64")
        phases = ops.cast(2 * np.pi * (cycles % 1), real)
        turns = materialize(make_complex(ops.cos(phases), ops.sin(phases)))[..., None, :]

        def delayed(path: Tensor) -> Tensor:
            between = self._with_prefix(ifft(spectra * take_rows(turns, path))) + rest
            return _later(between, take_rows(late, path) - self._lags[0], self._filter.span)

        return self._filter.sum_of_paths(delayed, gains)


def _later(symbols: Tensor, delays: Tensor, length: int) -> Tensor:
    """Return `length` samples of each row of `[..., symbol, sample]`, behind `delays` zeros."""
    antennas, count = symbols.shape[1], symbols.shape[-2] * symbols.shape[-1]
    rows = ops.reshape(symbols, [-1, antennas, 2, count])
    padded = materialize(ops.pad(rows, [(0, 0)] * 3 + [(1, length - count)]))
    indices = ops.maximum(ops.arange(1, length + 1) - delays, 0) + ops.zeros(
        [antennas, 2, 1], "int32"
    )
    return take_along_last(padded, indices)
