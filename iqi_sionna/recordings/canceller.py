"""Reading a recording without its DC offset and RX image."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import fft, ifft

from iqi_sionna.model.circularity import Samples
from iqi_sionna.model.measured import Measured
from iqi_sionna.model.mixer_estimate import MixerEstimate
from iqi_sionna.model.wideband import filter_design, gamma_r
from iqi_sionna.recordings.recording import Recording

# Of the filter's FFTs. Longer ones overlap less; shorter ones stay in the cache.
BLOCK = 1024


class Canceller:
    """`z + g * conj(z)`, where `z` has no DC and the filter `g` is each channel's `gamma_r(f)`."""

    def __init__(self, recording: Recording, mixers: Sequence[MixerEstimate | Measured]) -> None:
        self._recording, self._dc = recording, np.array([[mixer.dc] for mixer in mixers])
        coefficients = np.array([mixer.coefficients for mixer in mixers])
        frequencies, design = filter_design() if coefficients[:, 2:].any() else ([0], [[1]])
        taps = gamma_r(coefficients, frequencies) @ design
        self._reach = taps.shape[1] // 2
        self._response = fft(taps, BLOCK)[:, None].astype(np.complex64)

    def read(self, start: int, length: int, keep_image: bool = False) -> Samples:
        """`[channel, length]`, in single precision unless the file holds more."""
        reach, hop = self._reach, BLOCK - 2 * self._reach
        padded = -(-length // hop) * hop + 2 * reach
        z = self._recording.read(start - reach, padded, self._dc, fast=True)
        if keep_image:
            return z[:, reach : reach + length]
        # Overlap-save. SciPy's `oaconvolve` takes three times as long.
        spectra = fft(sliding_window_view(z.conj(), BLOCK, axis=1)[:, ::hop])
        spectra *= self._response
        image = ifft(spectra, overwrite_x=True)[..., 2 * reach :].reshape(len(z), -1)
        return z[:, reach : reach + length] + image[:, :length]
