"""What lies between encoder and receiver, on time samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna._support.limits import MAX_TIME_TAPS
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    dtype_name,
    fft,
    ifft,
    make_complex,
    materialize,
)
from iqi_sionna.channels.moving_filter import MovingFilter
from iqi_sionna.channels.response import as_sionna, time_taps
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer
from iqi_sionna.links.media.impairment_chain import Impair, checked_call
from iqi_sionna.links.media.random import SampleNoise, unit_noise
from iqi_sionna.spec.domains import ROUNDING, are_whole

# Sionna's number of taps for the sinc pulse on each side of the paths.
PULSE_TAPS = 6
# The share of the power that a channel may lose to fit the limit on taps, rather than be refused.
MOST_CUT = 1e-3


class TimeDomain:
    """The model of Sionna's `OFDMModulator`, `TimeChannel` and `OFDMDemodulator`.

    The methods are `FrequencyDomain`'s.
    """

    has_ffts = True

    def __init__(
        self,
        layout: BlockLayout,
        sampler: ChannelSampler,
        cfo_hz: float = 0.0,
        timing_offset: int = 0,
    ) -> None:
        self.layout, self.sampler, self._cfo, self._late = layout, sampler, cfo_hz, timing_offset
        prefix = layout.cyclic_prefix_length
        tails, lead, spread = self._extent()
        self._lags = -lead - tails, spread - lead + tails
        taps = spread + 2 * tails + 1
        # The FFT window starts early by as much of the leading tails as the prefix has room for.
        self._early = lead + min(max((prefix - spread + 1) // 2, 0), tails)
        self._num_samples = layout.num_ofdm_symbols * layout.symbol_length
        self._length = self._num_samples + taps - 1
        self.noise = SampleNoise(sampler.survey.num_rx_ant, self._length)
        self._filter = MovingFilter(
            self._length, self._length if self.sampler.is_static else self.sampler.factor
        )

    def _extent(self) -> tuple[int, int, int]:
        """Return the samples of a pulse's tail, of the paths' lead, and of their spread."""
        layout, survey = self.layout, self.sampler.survey
        # A path that falls on a sample has no sinc tails.
        tails = 0 if are_whole(survey.frame_delays * layout.bandwidth) else PULSE_TAPS
        # Paths of negative delay come this many samples before the frame's nominal start.
        lead = math.ceil(-survey.min_delay * layout.bandwidth - ROUNDING)
        spread = lead + math.ceil(survey.max_delay * layout.bandwidth - ROUNDING)
        most = min(MAX_TIME_TAPS, 8 * layout.symbol_length)
        longest = most - 2 * tails - 1
        if spread > longest and survey.share_beyond((longest - lead) / layout.bandwidth) > MOST_CUT:
            raise ValueError(
                f"the channel needs {spread + 2 * tails + 1} taps, but the time domain takes at "
                f"most {MAX_TIME_TAPS}, and 8 symbols' worth"
            )
        return tails, lead, min(spread, longest)

    def watch_delays(self, sampler: ChannelSampler, is_stated: bool) -> None:
        last = self._lags[1] / self.layout.bandwidth
        sampler.monitor.limit_delay(
            last,
            tolerance=MOST_CUT / 10,
            text=f"the time domain ends the channel at {last * 1e6:.3g} us, which cuts off "
            "{:.3%} of its power, and hides the interference that this would bring",
        )

    def realise(self, sampler: ChannelSampler, a: Tensor, tau: Tensor) -> Tensor:
        taps = time_taps(self.layout.bandwidth, a, tau, *self._lags)
        return materialize(sampler.polynomials(taps))

    def _carrier(self, samples: NDArray[Any], cfo_hz: float) -> NDArray[Any]:
        return np.exp(2j * np.pi * samples * cfo_hz / self.layout.bandwidth)

    def carrier_at(self, cfo_hz: float) -> NDArray[Any]:
        """What this offset multiplies each sample by."""
        return self._carrier(np.arange(self._length), cfo_hz)

    @property
    def carrier(self) -> NDArray[Any]:
        return self.carrier_at(self._cfo)

    def path_responses(self, delays: NDArray[Any]) -> NDArray[Any]:
        lags = np.arange(self._lags[0], self._lags[1] + 1)
        pulses = np.sinc(lags - delays[:, None] * self.layout.bandwidth)
        return pulses @ self._transform(self.layout.offsets)

    def block_middles(self, blocks: NDArray[Any]) -> NDArray[Any]:
        start = -self._lags[0] - self._early + self.layout.window_middle
        return start + (2 * blocks + 0.5) * self.layout.symbol_length

    def transmit(
        self,
        blocks: Quaternion,
        mixers: Sequence[WidelyLinearLayer],
        channel: Tensor,
        at_tx: Impair,
        at_antenna: Impair,
    ) -> Tensor:
        layout = self.layout
        grid = ops.roll(layout.to_antennas(blocks), -(layout.fft_size // 2), -1)
        symbols = self._with_prefix(ifft(grid) * layout.fft_size**0.5)
        x = materialize(ops.reshape(symbols, (-1, 1, 2, self._num_samples)))
        for mixer in mixers:
            x = materialize(checked_call(mixer, x))
        y = self._faded(at_tx(x) if at_tx else x, channel)
        if self._cfo:
            y = y * ops.convert_to_tensor(value_of(self, "carrier"), y.dtype)
        y = materialize(y)
        return at_antenna(_padded(y, self._length + self._late)) if at_antenna else y

    def _with_prefix(self, symbols: Tensor) -> Tensor:
        start = self.layout.fft_size - self.layout.cyclic_prefix_length
        return ops.concatenate([symbols[..., start:], symbols], axis=-1)

    def _faded(self, x: Tensor, channel: Tensor) -> Tensor:
        return self._filter(x, channel)

    def receive(
        self, signal: Tensor, noise: Tensor, no: Tensor, mixer: WidelyLinearLayer, at_rx: Impair
    ) -> Quaternion:
        y = self.samples(signal, noise, no, mixer, at_rx)[..., : self._num_samples]
        layout, size = self.layout, self.layout.fft_size
        symbols = ops.reshape(y, (-1, *y.shape[1:3], layout.num_ofdm_symbols, layout.symbol_length))
        # This undoes the turn that a window's early start gives each subcarrier.
        turns = np.exp(2j * np.pi * self._early * np.arange(size) / size) / size**0.5
        spectra = fft(symbols[..., layout.cyclic_prefix_length :]) * constant(turns, y.dtype)
        return layout.to_blocks(materialize(ops.roll(spectra, size // 2, -1)))

    def samples(
        self, signal: Tensor, noise: Tensor, no: Tensor, mixer: WidelyLinearLayer, at_rx: Impair
    ) -> Tensor:
        """What the receiver records from the frame's nominal start, while `noise` lasts."""
        noise = noise[:, None] * ops.reshape(ops.sqrt(no), [-1, 1, 1, 1, 1])
        y = _padded(signal, noise.shape[-1]) + make_complex(noise[..., 0, :], noise[..., 1, :])
        y = checked_call(mixer, materialize(y))
        y = at_rx(materialize(y)) if at_rx else y
        return y[..., -self._lags[0] - self._early :]

    def longer(self, noise: Tensor) -> Tensor:
        """`noise` for a receiver that listens two symbols longer, not knowing the timing."""
        shape = [
            ops.shape(noise)[0],
            *noise.shape[1:-1],
            2 * self.layout.symbol_length,
        ]
        return ops.concatenate([noise, unit_noise(shape, dtype_name(noise.dtype))], axis=-1)

    def signal_shape(self, antennas: int) -> tuple[int | None, ...]:
        return 1, antennas, None

    def part_shape(self, is_sent: bool, has_sync: bool) -> tuple[int | None, ...]:
        heard = self._length + 2 * self.layout.symbol_length * has_sync
        return (1, 2, self._num_samples) if is_sent else (1, self.sampler.survey.num_rx_ant, heard)

    def used(self, x: Tensor) -> Tensor:
        return x

    def response(self, channel: Tensor) -> Tensor:
        taps, size = self._mean_taps(channel), self.layout.fft_size
        return taps @ constant(self._transform(np.arange(size) - size // 2), taps.dtype)

    def _mean_taps(self, taps: Tensor) -> Tensor:
        """Return the taps' means over each FFT window, with the carrier offset."""
        if self.sampler.is_static and not self._cfo:
            return as_sionna(taps[:, 0])
        layout = self.layout
        start = layout.cyclic_prefix_length - self._lags[0] - self._early
        symbols = np.arange(layout.num_ofdm_symbols)[:, None] * layout.symbol_length
        windows = start + symbols + np.arange(layout.fft_size)
        return self._filter.means(taps, windows, self._carrier(windows, self._cfo))

    def _transform(self, offsets: NDArray[Any]) -> NDArray[Any]:
        """From taps to the subcarriers at these offsets from DC."""
        lags = np.arange(self._lags[0], self._lags[1] + 1)
        return np.exp(-2j * np.pi * np.outer(lags, offsets) / self.layout.fft_size)


def _padded(x: Tensor, length: int) -> Tensor:
    """`x` cut or filled with zeros to this length."""
    if x.shape[-1] >= length:
        return x[..., :length]
    return ops.pad(x, [(0, 0)] * 3 + [(0, length - x.shape[-1])])
