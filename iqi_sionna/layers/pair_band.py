"""What the pair receiver learns from the whole band, so that nobody has to tell it.

The size of the innovations gives the noise. Their correlation from block to block gives the
drift: it is positive when the filter lags behind the channel, and negative when it follows noise.
Powers are in units of the stream's first block.
"""

from typing import NamedTuple

from keras import ops

from iqi_sionna._backend import Tensor, stored
from iqi_sionna.alamouti import SUBCARRIER, Quaternion

# Keeps products of two powers off zero, with room left for their gradients in float32.
SMALL = 1e-18
# The noise is kept above this share of the signal, where single precision holds the covariance.
NOISE_FLOOR = 1e-6
NOISE_STEP, DRIFT_STEP, SHARE_STEP = 0.1, 0.3, 0.1
DRIFT_RANGE = 0.02, 10.0
# The floor lets an image that appears later be found.
SHARE_RANGE = 0.001, 0.2
# One subcarrier counts for no more than this many variances in a mean over the band.
MAX_MISFIT = 4.0


class Band(NamedTuple):
    """One value for each example and antenna."""

    noise: Tensor
    # The variance that a block adds to the direct path, over the noise.
    drift: Tensor
    # The power of the image over that of the direct path.
    image_share: Tensor

    @property
    def gain(self) -> Tensor:
        """The steady-state Kalman gain of a random walk with this drift."""
        return stored(2 / (1 + ops.sqrt(1 + 4 / self.drift)))


class Misfit(NamedTuple):
    """What a block showed on each subcarrier."""

    # The power of the innovation over its expected value.
    size: Tensor
    correlation: Tensor
    direct_power: Tensor
    image_power: Tensor


def fresh_band(block: Quaternion) -> Band:
    """A guess from which every case is reached soon: 15 dB SNR, fast fading, a strong image."""
    ones = ops.ones_like(block.parts[..., :1, :1, :1])
    return Band(0.03 * ones, 0.3 * ones, 0.07 * ones)


def band_mean(x: Tensor) -> Tensor:
    """The mean over the subcarriers, whose axis is kept."""
    return stored(ops.mean(stored(x), axis=SUBCARRIER, keepdims=True))


def learn(band: Band, misfit: Misfit, index: Tensor) -> Band:
    """`band` after block `index` of its stream. The first blocks take longer steps."""
    haste = 1 + 4 / (1 + 0.1 * index)
    size = band_mean(ops.minimum(misfit.size, MAX_MISFIT))
    direct, image = band_mean(misfit.direct_power), band_mean(misfit.image_power)
    noise = band.noise * ops.exp(haste * NOISE_STEP * (size - 1))
    drift = band.drift * ops.exp(haste * DRIFT_STEP * band_mean(misfit.correlation))
    share = SHARE_RANGE[0] + ops.minimum(image / (direct + SMALL), SHARE_RANGE[1])
    return Band(
        ops.maximum(noise, NOISE_FLOOR * direct + SMALL),
        ops.clip(drift, *DRIFT_RANGE),
        band.image_share + SHARE_STEP * (share - band.image_share),
    )
