"""What lies between the two mixers, in the frequency domain or on time samples."""

import math
import warnings

import numpy as np
import tensorflow as tf
from sionna.phy.channel import ApplyTimeChannel, ChannelModel
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

from iqi_sionna._backend import Tensor, stored
from iqi_sionna._checks import ModelWarning, finite
from iqi_sionna.channels.response import frequency_response, time_taps
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.layers.layout import BlockLayout
from iqi_sionna.limits import MAX_TIME_TAPS

# Sionna's number of taps for the sinc pulse on each side of the paths.
PULSE_TAPS = 6


def _sampler(
    model: ChannelModel, layout: BlockLayout, steps: int, normalization: str, precision: str
) -> ChannelSampler:
    symbol_rate = layout.bandwidth / layout.symbol_length
    return ChannelSampler(
        model, layout.num_ofdm_symbols, symbol_rate, steps, normalization, precision
    )


def _offsets(layout: BlockLayout) -> Tensor:
    return np.arange(layout.fft_size) - layout.fft_size // 2


class FrequencyDomain:
    """One gain for each resource element, as in Sionna's `OFDMChannel`."""

    def __init__(
        self, model: ChannelModel, layout: BlockLayout, normalization: str, precision: str
    ) -> None:
        self.layout = layout
        self.sampler = _sampler(model, layout, 1, normalization, precision)
        self.noise_shape = (
            1,
            self.sampler.survey.num_rx_ant,
            layout.num_ofdm_symbols,
            layout.fft_size,
        )
        prefix = layout.cyclic_prefix_length / layout.bandwidth
        late = self.sampler.survey.share_beyond(prefix)
        if late > 1e-5:
            warnings.warn(
                f"the delay spread exceeds the cyclic prefix of {prefix * 1e6:.3g} us: "
                f"{late:.3%} of the channel's power arrives after it. The frequency-domain model "
                "hides that interference; use the time domain or a longer prefix",
                ModelWarning,
                stacklevel=2,
            )

    def realise(self, a: Tensor, tau: Tensor) -> Tensor:
        """The channel in the form that `apply` takes, from `sampler.draw`."""
        frequencies = _offsets(self.layout) * self.layout.subcarrier_spacing
        coarse = frequency_response(frequencies, a, tau)
        return stored(self.sampler.expand(coarse, self.layout.num_ofdm_symbols))

    def modulate(self, grid: Tensor) -> Tensor:
        """The signal that the TX mixer sees."""
        return grid

    def apply(self, x: Tensor, channel: Tensor) -> Tensor:
        """The signal that the RX mixer sees, before noise."""
        x = x[:, :, None]
        return channel[:, :, :, 0, 0] * x[:, :, :, 0] + channel[:, :, :, 0, 1] * x[:, :, :, 1]

    def demodulate(self, y: Tensor) -> Tensor:
        """The received grid."""
        return y

    def response(self, channel: Tensor) -> Tensor:
        """The frequency response, `[batch, 1, num_rx_ant, 1, 2, symbols or 1, fft_size]`."""
        return channel


class TimeDomain:
    """Sionna's modulator, time channel and demodulator. Its methods are `FrequencyDomain`'s."""

    def __init__(
        self,
        model: ChannelModel,
        layout: BlockLayout,
        normalization: str,
        precision: str,
        cfo_hz: float,
    ) -> None:
        self.layout = layout
        self.sampler = _sampler(model, layout, layout.symbol_length, normalization, precision)
        self._cfo = finite("cfo_hz", cfo_hz, -layout.bandwidth / 2, layout.bandwidth / 2)
        survey, prefix = self.sampler.survey, layout.cyclic_prefix_length
        lags = survey.delays[survey.shares > 0] * layout.bandwidth
        # A path that falls on a sample has no sinc tails.
        tails = 0 if np.allclose(lags, np.round(lags), rtol=0, atol=1e-4) else PULSE_TAPS
        spread = math.ceil(survey.max_delay * layout.bandwidth - 1e-4)
        self._lags = -tails, spread + tails
        taps = spread + 2 * tails + 1
        if taps > min(MAX_TIME_TAPS, 8 * layout.symbol_length):
            raise ValueError(
                f"the channel needs {taps} taps, but the time domain takes at most "
                f"{MAX_TIME_TAPS}, and 8 symbols' worth"
            )
        # The FFT window starts early by as much of the leading tails as the prefix has room for.
        self._early = min(max((prefix - spread + 1) // 2, 0), tails)
        self._num_samples = layout.num_ofdm_symbols * layout.symbol_length
        self._length = self._num_samples + taps - 1
        self.noise_shape = (1, survey.num_rx_ant, self._length)
        self.modulate = OFDMModulator(prefix, precision=precision)
        self._convolve = ApplyTimeChannel(self._num_samples, taps, precision=precision)
        self._demodulator = OFDMDemodulator(
            layout.fft_size, -self._early, prefix, precision=precision
        )

    def realise(self, a: Tensor, tau: Tensor) -> Tensor:
        coarse = time_taps(self.layout.bandwidth, a, tau, *self._lags)
        taps = self.sampler.expand(coarse, self._length)
        if self._cfo:
            turns = np.arange(self._length)[:, None] * self._cfo / self.layout.bandwidth
            taps *= np.exp(2j * np.pi * turns)
        return stored(taps)

    def apply(self, x: Tensor, channel: Tensor) -> Tensor:
        return self._convolve(x, channel)

    def demodulate(self, y: Tensor) -> Tensor:
        grid = self._demodulator(self._frame(y, axis=-1))
        return tf.ensure_shape(
            grid, [*y.shape[:3], self.layout.num_ofdm_symbols, self.layout.fft_size]
        )

    def response(self, channel: Tensor) -> Tensor:
        layout = self.layout
        if channel.shape[-2] > 1:
            shape = [
                -1,
                *channel.shape[1:5],
                layout.num_ofdm_symbols,
                layout.symbol_length,
                channel.shape[-1],
            ]
            symbols = tf.reshape(self._frame(channel, axis=-2), shape)
            channel = tf.reduce_mean(symbols[..., layout.cyclic_prefix_length :, :], axis=-2)
        lags = np.arange(self._lags[0], self._lags[1] + 1)
        transform = np.exp(-2j * np.pi * np.outer(lags, _offsets(layout)) / layout.fft_size)
        return channel @ tf.constant(transform, channel.dtype)

    def _frame(self, x: Tensor, axis: int) -> Tensor:
        start = -self._lags[0] - self._early
        window = slice(start, start + self._num_samples)
        return x[..., window] if axis == -1 else x[..., window, :]
