"""Reading a recording without its DC offset and RX image."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, ifft

from iqi_sionna.estimation.circularity import Samples
from iqi_sionna.estimation.dc_offset import DcOffset
from iqi_sionna.estimation.shift import carrier
from iqi_sionna.estimation.wideband import filter_design, gamma_r
from iqi_sionna.recordings.files.recording import Recording

# Of the filter's FFTs. Longer ones overlap less; shorter ones stay in the cache.
BLOCK = 1024


class Removal(NamedTuple):
    """What to take from one channel. `None` leaves the DC offset, or the image."""

    dc: DcOffset | None = None
    # Those of `wideband.gamma_r`, and the factor by which the shift's phase has turned that.
    coefficients: Any = None
    turn: complex = 1
    shift: float = 0.0
    # The whole samples by which Q lags I.
    delay: int = 0


class Canceller:
    """It gives `z + gamma_r(f) conj(z)` about each channel's shift, where `z` has no DC offset.

    The removals count their samples from `origin`.
    """

    def __init__(self, recording: Recording, removals: Sequence[Removal], origin: int = 0) -> None:
        self._recording, self._removals, self._origin = recording, removals, origin
        self._taps = [_taps(removal) for removal in removals]
        self._reach = max(len(taps) for taps in self._taps) // 2

    def read(self, start: int, length: int, keep_image: bool = False) -> Samples:
        """Return `[channel, length]`, in single precision unless the file holds more."""
        reach, hop = self._reach, BLOCK - 2 * self._reach
        first, padded = start - reach, -(-length // hop) * hop + 2 * reach
        offsets = [_dc(removal, first - self._origin, padded) for removal in self._removals]
        z = self._recording.read(first, padded, offsets, fast=True)
        y = z[:, reach : reach + length]
        for channel, (removal, taps) in enumerate(zip(self._removals, self._taps, strict=True)):
            if removal.delay:
                later = self._recording.read(first + removal.delay, padded, offsets, fast=True)
                z[channel].imag = later[channel].imag
            if keep_image or not len(taps):
                continue
            if len(taps) == 1:
                image = taps[0] * y[channel].conj()
            else:
                # Overlap-save. SciPy's `oaconvolve` takes three times as long.
                spectra = fft(sliding_window_view(z[channel].conj(), BLOCK)[::hop])
                spectra *= fft(taps, BLOCK)
                image = ifft(spectra, overwrite_x=True)[:, 2 * reach :].ravel()[:length]
            if removal.shift:
                image *= carrier(2 * removal.shift, start - self._origin, length)
            y[channel] += image
        return y


def _taps(removal: Removal) -> Any:
    """Return the filter for `conj(z)`, which lies about minus the shift; (8) in the manual."""
    if removal.coefficients is None:
        return []
    frequencies, design = filter_design() if any(removal.coefficients[2:]) else ([0], [[1]])
    taps = removal.turn * gamma_r(removal.coefficients, frequencies) @ design
    return (taps * carrier(-removal.shift, -(len(taps) // 2), len(taps))).astype(np.complex64)


def _dc(removal: Removal, start: int, length: int) -> Any:
    if removal.dc is None:
        return 0
    values = removal.dc.over(start, length)
    return (
        np.asarray(values, np.complex64) * carrier(removal.shift, start, length)
        if removal.shift
        else values
    )
