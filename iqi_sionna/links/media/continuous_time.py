"""Time samples through paths of exact delays, which have no sinc tails to pass the prefix."""

import math

import numpy as np
import tensorflow as tf

from iqi_sionna.backend.tensors import Tensor, materialize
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
        a = tf.ensure_shape(a, [*a.shape[:5], paths, a.shape[6]])
        lags = self._lags_of(tau)
        # A dataset fills its frames up with paths that have no power, and any delay.
        has_power = tf.reduce_any(a != 0, axis=-1)
        first = tf.reduce_min(tf.where(has_power, lags, tf.reduce_max(lags)), range(1, 6), True)
        late = tf.cast(tf.math.ceil(tf.maximum(lags - first, 0) - ROUNDING), tf.int32)
        return materialize(sampler.polynomials(tf.linalg.matrix_transpose(a))), tau, late

    def _lags_of(self, tau: Tensor) -> Tensor:
        """Return the delays in samples, `[batch, 1, RX antenna or 1, 1, TX antenna or 1, path]`."""
        by_antenna = tau[:, :, None, :, None] if len(tau.shape) == 4 else tau
        return tf.cast(by_antenna, tf.float64) * self.layout.bandwidth

    def response(self, channel: Tensor) -> Tensor:
        layout, (gains, tau, late) = self.layout, channel
        a = tf.linalg.matrix_transpose(self._mean_taps(gains))
        # A late path brings its own symbol for only a part of the window.
        missed = tf.cast(late + self._early - layout.cyclic_prefix_length, tau.dtype)
        share = tf.clip_by_value(1 - missed / layout.fft_size, 0, 1)
        offsets = np.arange(layout.fft_size) - layout.fft_size // 2
        frequencies = offsets * layout.subcarrier_spacing
        return frequency_response(frequencies, a * tf.cast(share[..., None], a.dtype), tau)

    def _faded(self, x: Tensor, channel: Tensor) -> Tensor:
        layout, (gains, tau, late) = self.layout, channel
        prefix, real = layout.cyclic_prefix_length, gains.dtype
        symbols = tf.reshape(x, [-1, 1, 2, layout.num_ofdm_symbols, layout.symbol_length])
        spectra = materialize(tf.signal.fft(symbols[..., prefix:]))
        # An impairment with a memory makes the prefix differ from its symbol's end. That
        # difference is delayed by whole samples.
        rest = materialize(symbols - self._with_prefix(symbols[..., prefix:]))
        # Each path first: `[path, batch, RX antenna or 1, TX antenna or 1, 1]`.
        advance, late = (
            tf.transpose(each[:, 0, :, 0], (3, 0, 1, 2))[..., None]
            for each in (tf.cast(late, tf.float64) - self._lags_of(tau), late)
        )
        phases = tf.cast(2 * np.pi * (advance * np.fft.fftfreq(layout.fft_size) % 1), real)
        turns = materialize(tf.complex(tf.cos(phases), tf.sin(phases)))[..., None, :]

        def delayed(path: Tensor) -> Tensor:
            between = self._with_prefix(tf.signal.ifft(spectra * tf.gather(turns, path))) + rest
            return _later(between, tf.gather(late, path) - self._lags[0], self._filter.span)

        return self._filter.sum_of_paths(delayed, gains)

    def _with_prefix(self, symbols: Tensor) -> Tensor:
        start = self.layout.fft_size - self.layout.cyclic_prefix_length
        return tf.concat([symbols[..., start:], symbols], axis=-1)


def _later(symbols: Tensor, delays: Tensor, length: int) -> Tensor:
    """Return `length` samples of each row of `[..., symbol, sample]`, behind `delays` zeros."""
    antennas, count = symbols.shape[1], symbols.shape[-2] * symbols.shape[-1]
    rows = tf.reshape(symbols, [-1, antennas, 2, count])
    padded = materialize(tf.pad(rows, [(0, 0)] * 3 + [(1, length - count)]))
    indices = tf.maximum(tf.range(1, length + 1) - delays, 0) + tf.zeros([antennas, 2, 1], tf.int32)
    return tf.gather(padded, indices, batch_dims=3)
