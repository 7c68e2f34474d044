"""Timing and carrier offset from the cyclic prefix and the empty subcarriers."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, constant, fft, make_complex, materialize
from iqi_sionna.layers.core import serializable
from iqi_sionna.layers.core.alamouti import off_zero
from iqi_sionna.layers.core.base import GridLayer, Shape
from iqi_sionna.layers.core.sample_layer import SampleLayer, as_state, from_state, phasor
from iqi_sionna.layers.sync.stretches import stretch_members

# A position in the prefix weighs with this power of its SNR. Higher keeps further from the late
# paths; lower averages over more positions.
SHARPNESS = 4
# A stream's first window is taken for silence below this many times the noise. Higher mistakes more
# faded first symbols for it; lower mistakes more noise for a symbol.
SILENCE = 1.6
# A window counts as a symbol from this share of the way, in dB, from the noise to the signal.
# Higher misses a weak last symbol; lower takes noise or the channel's tail for one.
SIGNAL_SHARE = 0.4
# The pairing of symbols decides from this many standard errors, and else the power at the ends.
# Higher leaves more frames to that power, which a fade misleads; lower lets chance decide more.
CLEAR = 4.0
# A frame's offset is left alone within this many standard errors of zero. Fewer undo more Doppler,
# and the RX image's rest with it; more leave a small true offset to the phase tracker.
STANDARD_ERRORS = 3.0
# The output of a stream lags by this many symbols, which a late signal needs to arrive.
LAG = 2


class Lock(NamedTuple):
    """One value for each example, `[batch, 1]`."""

    is_locked: Tensor
    # The sample at which the first FFT window starts.
    start: Tensor
    # The carrier offset in subcarriers, and the cycles that it has made by the piece's start.
    offset: Tensor
    cycles: Tensor


@serializable
class Synchroniser(GridLayer, SampleLayer):
    """Finds the symbols and the carrier offset, and demodulates: from samples to a grid.

    The cyclic-prefix correlation `r[l]` is the normalised sum of `y[i + K] conj(y[i])` over all
    samples `i` at position `l` of a symbol, with `K = fft_size`. It is largest where the prefix is
    free of the symbol before. That sets the FFT window, and `arg r / 2 pi` is the fraction of the
    offset `epsilon`. Its whole subcarriers show in where DC and the guards lie empty. The first
    symbol shows in which neighbours form Alamouti blocks. The signal may be a symbol late, and a
    quarter of the bandwidth off. The manual has the formulas under "How sync works".

    A stream comes in whole blocks, and its first piece decides timing and whole subcarriers, so
    give that 50 blocks or more. The output lags by one block.

    Args:
        resource_grid: a symmetric Sionna grid with a cyclic prefix.
        return_state, stateful: to carry a stream over calls.

    Input: `[batch, 1, num_rx_ant, num_time_samples]`, without DC and RX image.

    Output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> y = keras.Input([1, 1, 1700], dtype="complex64")
    >>> Synchroniser(make_resource_grid(num_blocks=10))(y).shape
    (None, 1, 1, 20, 64)
    """

    def __init__(self, resource_grid: ResourceGrid, **kwargs: Any) -> None:
        super().__init__(resource_grid, **kwargs)
        layout = self.layout
        if not layout.cyclic_prefix_length:
            raise ValueError("blind synchronisation needs a cyclic prefix")
        self._size, self._length = layout.fft_size, layout.symbol_length
        reach = -(-self._size // 4)
        self._shifts = np.arange(-reach, reach + 1)
        empty = np.ones(self._size)
        empty[layout.offsets] = 0
        self._empty_after_shift = np.stack([np.roll(empty, shift) for shift in self._shifts], 1)

    def state_size(self, antennas: int) -> int:
        return len(Lock._fields) + 3 * self._length + 2 * antennas * LAG * self._length

    def output_shape_for(self, shape: Shape, streaming: bool, starts: bool | None) -> Shape:
        count, block = shape[3], 2 * self._length
        symbols: int | None = self.layout.num_ofdm_symbols
        least = self.layout.num_ofdm_symbols * self._length
        if streaming:
            if not count or count % block or (starts and count < 2 * block):
                raise self.shape_error(f"whole blocks of {block} samples, two at first", shape)
            symbols = None if starts is None else count // self._length - LAG * starts
        elif count is not None and count < least:
            raise self.shape_error(f"a frame of at least {least} samples", shape)
        return *shape[:3], symbols, self._size

    def cfo_hz(self, state: Tensor) -> Tensor:
        """The carrier offset in a state, `[batch]`."""
        return _unpacked(state).offset[:, 0] * self.layout.subcarrier_spacing

    def window_start(self, state: Tensor) -> Tensor:
        """The sample at which the stream's first FFT window starts, `[batch]`."""
        return _unpacked(state).start[:, 0]

    def whole(self, x: Tensor, state: Tensor) -> Tensor:
        return self.run_frame(x, state)[0]

    def run_frame(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The grid of one frame, and the state with its estimates."""
        if state is None:
            state = ops.zeros((ops.shape(x)[0], self.state_size(x.shape[2])), self.rdtype)
        count = (self.layout.num_ofdm_symbols + LAG) * self._length
        x = ops.pad(x, [(0, 0)] * 3 + [(0, max(count - x.shape[-1], 0))])[..., :count]
        grid, state = self._advance(x, state, has_ended=True)
        return self.trim(grid, 1), state

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self._advance(x, state, has_ended=False)

    def trim(self, output: Tensor, starts: Tensor) -> Tensor:
        return output[:, :, :, LAG * starts :]

    def _advance(self, x: Tensor, state: Tensor, has_ended: bool) -> tuple[Tensor, Tensor]:
        length, old = self._length, _unpacked(state)
        count, split = x.shape[-1] // length, len(old) + 3 * length
        joined = materialize(
            ops.concatenate([from_state(state[:, split:], x.shape[2]), x], axis=-1)
        )
        stretches = self._prefix_sums(joined, count)
        sums = materialize(state[:, len(old) : split] + ops.sum(stretches, axis=1))
        start, fraction, noise_share, weight = self._best_position(sums)
        if has_ended:
            fraction = _if_significant(fraction, stretches, weight)
        is_locked = old.is_locked > 0

        follows_silence = self._follows_silence(joined, start, noise_share, has_ended)
        start = materialize(ops.where(is_locked, old.start, start))
        # Later pieces keep to the same whole subcarrier.
        offset = ops.where(is_locked, fraction + ops.round(old.offset - fraction), fraction)
        spectra = self._spectra(self._windows(joined, start, range(count + 1), self._size), offset)
        power = materialize(ops.real(spectra) ** 2 + ops.imag(spectra) ** 2)
        shift = materialize(ops.where(is_locked, 0, self._whole_subcarriers(power)))
        # The prefix cannot tell the first symbol from the window a symbol before it.
        pairing = _pairing(power[..., LAG + 2 : count - 1, :])
        is_late = ~is_locked & ops.where(ops.abs(pairing) > CLEAR, pairing < 0, follows_silence)
        spectra = ops.where(
            is_late[..., None, None, None], spectra[..., 1:, :], spectra[..., :-1, :]
        )
        start, offset = start + length * ops.cast(is_late, self.rdtype), materialize(offset + shift)

        centred = constant(np.arange(self._size) - self._size // 2, "int32")
        bins = (ops.cast(shift, "int32") + centred) % self._size
        # A long piece makes more cycles than single precision holds.
        rate = ops.cast(offset, "float64") / self._size
        times = ops.cast(start, "float64") + constant((np.arange(count) - LAG) * length, "float64")
        cycles = ops.cast((rate * times) % 1, self.rdtype) + old.cycles
        rotation = materialize(phasor(-2 * np.pi * cycles))[:, None, None, :, None]
        grid = ops.take_along_axis(spectra, bins[:, None, None, None], axis=-1) * rotation
        after = (old.cycles + ops.cast((rate * count * length) % 1, self.rdtype)) % 1
        lock = Lock(ops.ones_like(after), start, offset, after)
        kept = as_state(joined[..., -LAG * length :])
        return grid, ops.concatenate([*lock, sums, kept], axis=1)

    def _prefix_sums(self, joined: Tensor, count: int) -> Tensor:
        """`Re c`, `Im c` and the power at each position: `[batch, stretch, 3 positions]`."""
        length = self._length
        early, late = (
            ops.reshape(
                joined[..., first : first + count * length], (-1, joined.shape[2], count, length)
            )
            for first in (length, length + self._size)
        )
        a, b, c, d = ops.real(late), ops.imag(late), ops.real(early), ops.imag(early)
        terms = a * c + b * d, b * c - a * d, (a * a + b * b + c * c + d * d) / 2
        members = constant(stretch_members(count), self.rdtype)
        return ops.concatenate([members @ materialize(ops.sum(x, axis=1)) for x in terms], axis=2)

    def _best_position(self, sums: Tensor) -> tuple[Tensor, ...]:
        """A window's start near 0, the offset's fraction, the noise's share, and the weights."""
        real, imag, power = ops.split(sums, 3, axis=1)
        real, imag = real / off_zero(power), imag / off_zero(power)
        correlation = ops.minimum(ops.sqrt(off_zero(real * real + imag * imag)), 1 - 1e-5)
        snr = correlation / (1 - correlation)
        weight = ops.stop_gradient(snr / ops.max(snr, axis=1, keepdims=True)) ** SHARPNESS

        def mean_cycles(real: Tensor, imag: Tensor) -> Tensor:
            real, imag = (ops.sum(weight * part, axis=1, keepdims=True) for part in (real, imag))
            return ops.arctan2(imag, real + 1e-12) / (2 * np.pi)

        positions = 2 * np.pi * (np.arange(self._length) + 0.5) / self._length
        centre = mean_cycles(*(constant(f(positions), self.rdtype) for f in (np.cos, np.sin)))
        noise_share = 1 - ops.sum(weight * correlation, 1, True) / ops.sum(weight, 1, True)
        return ops.round(centre * self._length), mean_cycles(real, imag), noise_share, weight

    def _follows_silence(
        self, joined: Tensor, start: Tensor, noise_share: Tensor, has_ended: bool
    ) -> Tensor:
        """Whether the powers at both ends put the first symbol after the window at `start`."""

        def power(x: Tensor, axes: tuple[int, ...]) -> Tensor:
            return ops.mean(ops.real(x) ** 2 + ops.imag(x) ** 2, axis=axes)

        count = joined.shape[-1] // self._length - LAG
        windows = self._windows(joined, start, [LAG, count - 2, count - 1, count], self._size)
        # The end of a window that is too early may touch the first symbol.
        size = max(self._size - self.layout.cyclic_prefix_length, self._size // 2)
        first, beyond = power(windows[..., 0, :size], (2, 3)), power(windows[..., 3, :], (2, 3))
        last = power(windows[..., 1:3, :], (2, 3, 4))
        mean = power(joined[..., LAG * self._length :], (2, 3))
        noise = noise_share * mean
        if not has_ended:
            return first < SILENCE * noise
        # The first symbol comes from one antenna, which may have faded. So may a last pilot.
        goes_on = beyond > last**SIGNAL_SHARE * noise ** (1 - SIGNAL_SHARE)
        return goes_on & (2 * first < mean + noise)

    def _windows(self, joined: Tensor, start: Tensor, symbols: Any, size: int) -> Tensor:
        """`[batch, 1, antenna, symbol, size]`, where symbol `LAG` is the piece's first."""
        positions = np.array(symbols)[:, None] * self._length + np.arange(size)
        indices = ops.cast(start, "int32") + constant(positions.ravel(), "int32")
        indices = ops.clip(indices, 0, joined.shape[-1] - 1)
        taken = ops.take_along_axis(joined, indices[:, None, None], axis=-1)
        return ops.reshape(taken, (-1, 1, joined.shape[2], *positions.shape))

    def _spectra(self, windows: Tensor, offset: Tensor) -> Tensor:
        steps = constant(-2 * np.pi * np.arange(self._size) / self._size, self.rdtype)
        ramp = materialize(phasor(offset * steps) * self._size**-0.5)
        return materialize(fft(materialize(windows * ramp[:, None, None, None])))

    def _whole_subcarriers(self, power: Tensor) -> Tensor:
        leak = ops.sum(power, axis=(1, 2, 3)) @ constant(self._empty_after_shift, self.rdtype)
        return ops.cast(ops.argmin(leak, axis=1), self.rdtype)[:, None] + float(self._shifts[0])


def _pairing(power: Tensor) -> Tensor:
    """In standard errors: positive if the first of these symbols starts a block, or else negative.

    A block's two symbols share a fixed power on each subcarrier, so one is weak where the other is
    strong. That needs both TX antennas, but shows all along the signal, and not only at its ends.
    """
    # Pilots may be stronger than data.
    shares = materialize(power / off_zero(ops.mean(power, axis=-1, keepdims=True)))
    end = max(power.shape[3] - 1, 0) // 2 * 2
    first, second, following = (shares[..., i : end + i : 2, :] for i in range(3))
    terms = materialize((second - 1) * (following - first))
    total, squares = (ops.sum(x, axis=(2, 3, 4)) for x in (terms, terms * terms))
    return total / ops.sqrt(off_zero(squares))


def _if_significant(fraction: Tensor, stretches: Tensor, weight: Tensor) -> Tensor:
    """`fraction`, shrunk to 0 where it may be the channel's Doppler, which varies over a frame."""
    real, imag, _ = (ops.sum(x * weight[:, None], axis=2) for x in ops.split(stretches, 3, axis=2))
    derotated = make_complex(real, imag) * phasor(-2 * np.pi * fraction)
    size = off_zero(ops.abs(ops.sum(ops.real(derotated), axis=1, keepdims=True)))
    variance = ops.sum((ops.imag(derotated) / (2 * np.pi * size)) ** 2, axis=1, keepdims=True)
    ratio = STANDARD_ERRORS**2 * variance / off_zero(fraction**2)
    return fraction * ops.relu(1 - ops.minimum(ratio, 1) ** 2)


def _unpacked(state: Tensor) -> Lock:
    return Lock(*(state[:, i : i + 1] for i in range(len(Lock._fields))))
