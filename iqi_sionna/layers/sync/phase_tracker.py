"""The common phase of a differential signal."""

from keras import ops

from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core import serializable
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.steps.common_phase import CommonPhaseTracker, Fit, Track

# The LMS steps of the two paths. Higher lags less in fast fading; lower gives a quieter phase.
DIRECT_STEP = 0.5
IMAGE_STEP = 0.2
# A measurement must exceed this many times the amplitude's own movement. Higher takes less fading
# for phase noise; lower follows a narrower line in fast fading.
FADING_MARGIN = 1.5


@serializable
class PhaseTracker(CommonPhaseTracker):
    """Rotates each OFDM symbol back by `arg sum z conj(G U + R bar(U))`, summed over the band.

    `U` is its own decision, and `G` and `R` are the direct and image path as it tracks them. It
    learns how much the phase moves, and leaves a steady one alone. Any receiver can follow it.

    Args:
        resource_grid: a symmetric Sionna grid.
        num_bits_per_symbol: 1 to 4, for BPSK to 16PSK; or give its `constellation`.
        return_state, stateful: to carry a stream over calls.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, without RX image.

    >>> import keras
    >>> from iqi_sionna.links import make_resource_grid
    >>> y = keras.Input([1, 1, 42, 64], dtype="complex64")
    >>> PhaseTracker(make_resource_grid(num_blocks=21), 2)(y).shape
    (None, 1, 1, 42, 64)
    """

    rx_image_step = 0.05

    def gain(self, track: Track) -> Tensor:
        # Fading moves the amplitude as much as the phase, and phase noise does not.
        fading = ops.minimum(FADING_MARGIN * track.jitter.share, 1)
        return track.phase_scatter.gain * (1 - fading**6)

    def updated(self, track: Track, fit: Fit, innovation: Quaternion, index: Tensor) -> Track:
        # The paths of a differential signal carry all its earlier symbols.
        starts = ops.cast(ops.equal(index, 0), self.rdtype)
        return track._replace(
            direct=fit.direct + innovation * (DIRECT_STEP + (1 - DIRECT_STEP) * starts),
            image=fit.image + innovation * (IMAGE_STEP * (1 - starts)),
        )
