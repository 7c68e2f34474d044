"""Reading a recording without its DC offset and RX image."""

from collections.abc import Sequence

import numpy as np

from iqi_sionna.model.circularity import Samples
from iqi_sionna.model.measured import Measured
from iqi_sionna.model.mixer_estimate import MixerEstimate
from iqi_sionna.model.wideband import filter_design, gamma_r
from iqi_sionna.recordings.recording import Recording


class Canceller:
    """`z + g * conj(z)`, where `z` has no DC and the filter `g` is each channel's `gamma_r(f)`."""

    def __init__(self, recording: Recording, mixers: Sequence[MixerEstimate | Measured]) -> None:
        self._recording, self._dc = recording, np.array([[mixer.dc] for mixer in mixers])
        coefficients = np.array([mixer.coefficients for mixer in mixers])
        frequencies, design = filter_design() if coefficients[:, 2:].any() else ([0], [[1]])
        self._taps = (gamma_r(coefficients, frequencies) @ design).astype(np.complex64)

    def read(self, start: int, length: int, keep_image: bool = False) -> Samples:
        """`[channel, length]`."""
        if keep_image:
            return self._recording.read(start, length, self._dc)
        reach = self._taps.shape[1] // 2
        y = self._recording.read(start - reach, length + 2 * reach, self._dc)
        if not reach:
            return y + self._taps * y.conj()
        from scipy.signal import oaconvolve

        image = oaconvolve(y.astype(np.complex64).conj(), self._taps, "valid", axes=1)
        return y[:, reach:-reach] + image
