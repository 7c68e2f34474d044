"""What the pair receiver learns from the whole band, so that nobody has to tell it.

The size of the innovations gives the noise. Their correlation from block to block gives the
drift: it is positive when the filter lags behind the channel, and negative when it follows noise.
Powers are in units of the stream's first block.

The search that gave the constants of this folder was not kept. `tools/fit_constants.py`
checks and re-derives the values.
"""

from typing import NamedTuple

from keras import ops

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.core.alamouti import ENTRY, SUBCARRIER, Quaternion, band_sum

# Keeps products of two powers off zero, with room left for their gradients in float32.
SMALL = 1e-18
# The noise is kept above this share of the signal, where single precision holds the covariance.
NOISE_FLOOR = 1e-6
# The step sizes of the three estimates. Higher follows a change sooner; lower gives less jitter.
NOISE_STEP = 0.1
DRIFT_STEP = 0.3
SHARE_STEP = 0.1
# A stream's first steps are longer by this many steps. Higher settles sooner, but may overshoot.
STARTUP_BOOST = 4.0
# The boost has halved after 1 / this many blocks. Higher calms down sooner; lower searches longer.
STARTUP_DECAY = 0.1
# Higher recovers sooner from wrong decisions; lower averages longer on a static channel.
MIN_DRIFT = 0.02
# Higher follows faster fading at high SNR; lower always keeps some averaging.
MAX_DRIFT = 10.0
# Higher finds an image that appears later sooner; lower costs less where there is none.
MIN_SHARE = 0.001
# Higher admits a stronger image; lower keeps false locks from inflating the share.
MAX_SHARE = 0.2
# One subcarrier counts for no more than this many variances in a mean over the band. Higher lets
# outliers raise the mean; lower biases it downwards.
MAX_MISFIT = 4.0
# The first guess, from which every case is reached soon: 15 dB SNR, fast fading, a strong image.
# Higher values start more cautiously; lower ones suit a clean, slow link.
INITIAL_NOISE = 0.03
INITIAL_DRIFT = 0.3
INITIAL_SHARE = 0.07


class Band(NamedTuple):
    """One value for each example and antenna."""

    noise: Tensor
    # The process noise: the variance that a block adds to the direct path, over the noise.
    drift: Tensor
    # The power of the image over that of the direct path.
    image_share: Tensor

    @property
    def gain(self) -> Tensor:
        """The steady-state Kalman gain of a random walk with this drift."""
        return materialize(2 / (1 + ops.sqrt(1 + 4 / self.drift)))


class Misfit(NamedTuple):
    """What a block showed on each subcarrier."""

    # The power of the innovation over its expected value.
    size: Tensor
    correlation: Tensor
    direct_power: Tensor
    image_power: Tensor


def fresh_band(block: Quaternion) -> Band:
    """The guess before any block."""
    ones = ops.ones_like(block.parts[..., :1, :1, :1])
    return Band(INITIAL_NOISE * ones, INITIAL_DRIFT * ones, INITIAL_SHARE * ones)


def band_mean(x: Tensor) -> Tensor:
    """The mean over the subcarriers, whose axis is kept."""
    return materialize(band_sum(materialize(x)) / x.shape[SUBCARRIER])


def band_means(*terms: Tensor) -> Tensor:
    """`band_mean` of each, along the entry axis. Taken together, they need fewer kernels."""
    return band_mean(ops.concatenate([materialize(term) for term in terms], axis=ENTRY))


def learn(band: Band, misfit: Misfit, index: Tensor) -> Band:
    """`band` after block `index` of its stream. The first blocks take longer steps."""
    startup_factor = 1 + STARTUP_BOOST / (1 + STARTUP_DECAY * index)
    means = band_means(*misfit._replace(size=ops.minimum(misfit.size, MAX_MISFIT)))
    size, correlation, direct, image = ops.split(means, len(misfit), axis=ENTRY)
    noise = band.noise * ops.exp(startup_factor * NOISE_STEP * (size - 1))
    drift = band.drift * ops.exp(startup_factor * DRIFT_STEP * correlation)
    share = MIN_SHARE + ops.minimum(image / (direct + SMALL), MAX_SHARE)
    return Band(
        ops.maximum(noise, NOISE_FLOOR * direct + SMALL),
        ops.clip(drift, MIN_DRIFT, MAX_DRIFT),
        band.image_share + SHARE_STEP * (share - band.image_share),
    )
