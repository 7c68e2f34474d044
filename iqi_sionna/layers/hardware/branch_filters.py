"""The filters and skew of a mixer's I and Q branch, on time samples."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from iqi_sionna.backend.tensors import Tensor, constant, fft, ifft, make_complex
from iqi_sionna.spec.imbalance import MAX_FILTER_TAPS, Imbalance

# How far a stream's skew looks ahead. More delays the stream further, and is exact closer to the
# band's edge: this holds to -80 dB over 97 % of the band.
LOOK_AHEAD = 128

# The direct and the image gain `[antenna, frequency]`, at frequencies in cycles per sample.
Response = Callable[[NDArray[Any]], tuple[Tensor, Tensor]]


def filter_burst(x: Tensor, response: Response) -> Tensor:
    """Samples that have silence before and after them, filtered without delay."""
    # A skew is a fractional delay, so filter by DFT, padded against wrapping round.
    size = next_fast_len(x.shape[-1] + 2 * MAX_FILTER_TAPS)
    return _by_dft(x, *response(np.fft.fftfreq(size)))


def stream_delay(mixers: Sequence[Imbalance]) -> int:
    """The samples by which `stream_taps` delay."""
    return _skew_delay(mixers) + max(mixer.early_taps for mixer in mixers)


def _skew_delay(mixers: Sequence[Imbalance]) -> int:
    return LOOK_AHEAD if any(mixer.skew for mixer in mixers) else 0


def stream_taps(mixers: Sequence[Imbalance]) -> NDArray[np.float64]:
    """Causal filters `[direct or image, antenna, tap]`."""
    delay, early = _skew_delay(mixers), max(mixer.early_taps for mixer in mixers)
    lags, window = np.arange(-delay, delay + 1), np.kaiser(2 * delay + 1, 8)
    late = max(max(len(x.i_filter), len(x.q_filter)) - x.early_taps for x in mixers)

    def branch(mixer: Imbalance, taps: Sequence[float], lag: float) -> NDArray[np.float64]:
        aligned = np.pad(taps, (early - mixer.early_taps, late + mixer.early_taps - len(taps)))
        return np.convolve(aligned, np.sinc(lags - lag) * window)

    i = np.array([branch(mixer, mixer.i_filter, -mixer.skew / 2) for mixer in mixers])
    q = np.array([branch(mixer, mixer.q_filter, mixer.skew / 2) for mixer in mixers])
    return np.stack([i + q, i - q]) / 2


def filter_piece(x: Tensor, taps: NDArray[np.float64], state: Tensor) -> tuple[Tensor, Tensor]:
    """A piece of a stream through `taps`, and the next state: its last samples, `[batch, n]`."""
    memory = taps.shape[-1] - 1
    before = ops.reshape(state, (-1, *x.shape[1:3], memory, 2))
    joined = ops.concatenate([make_complex(before[..., 0], before[..., 1]), x], axis=-1)
    direct, image = np.fft.fft(taps, next_fast_len(joined.shape[-1]))
    filtered = _by_dft(joined, constant(direct, x.dtype), constant(image, x.dtype))
    last = joined[..., -memory:]
    state = ops.reshape(ops.stack([ops.real(last), ops.imag(last)], -1), (-1, state.shape[1]))
    return filtered[..., memory:], state


def _by_dft(x: Tensor, direct: Tensor, image: Tensor) -> Tensor:
    length = x.shape[-1]
    x = ops.pad(x, [(0, 0)] * 3 + [(0, direct.shape[-1] - length)])
    return ifft(direct * fft(x) + image * fft(ops.conj(x)))[..., :length]
