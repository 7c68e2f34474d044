"""The direct and the image channel at the data blocks, from the pilot blocks."""

from typing import Any, NamedTuple

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, constant, each_block, make_complex, take_rows
from iqi_sionna.layers.coherent import pilot_filters
from iqi_sionna.layers.coherent.pilots import Pilots
from iqi_sionna.layers.core.alamouti import Quaternion, off_zero


class Channels(NamedTuple):
    direct: Quaternion
    image: Quaternion
    # The noise variance, with the errors of both.
    no: Tensor


class PilotEstimator:
    """Wiener filters: over frequency for paths within the prefix, and over time for the Doppler."""

    def __init__(self, pilots: Pilots, dtypes: tuple[str, str]) -> None:
        self.pilots, (self.rdtype, self.cdtype) = pilots, dtypes
        self._frequency = pilot_filters.frequency_filter(pilots)
        self._time = pilot_filters.time_filters(pilots)

    def __call__(self, received: Quaternion, no: Tensor) -> Channels:
        """From the received pilot blocks."""
        observed = (received @ self.pilots.block(self.rdtype).inverse()).materialize()
        power = off_zero(_frame_mean(observed.norm2()) / 2)
        noise_ratio = ops.clip(no / (self.pilots.power * power), 1e-7, 1e3)
        direct, image, direct_noise, image_noise = self._filter_frequency(observed, noise_ratio)
        doppler = _doppler_index(direct, direct_noise * power)
        direct, direct_gain = self._filter_time(direct, doppler, direct_noise)
        image_ratio = image_noise * power / off_zero(_frame_mean(image.norm2()) / 2)
        image, image_gain = self._filter_time(image, doppler, image_ratio)
        error = power * (direct_noise * direct_gain + image_noise * image_gain)
        return Channels(direct, image, no + error)

    def _filter_frequency(
        self, observed: Quaternion, noise_ratio: Tensor
    ) -> tuple[Quaternion, Quaternion, Tensor, Tensor]:
        """Both channels at the pilots, and the noise left in each over the channel's power."""
        design = self._frequency
        shrink = 1 / (constant(design.powers, self.rdtype) + noise_ratio)
        modes = observed.pairs() @ constant(design.analysis, self.cdtype)
        modes = modes * make_complex(shrink, ops.zeros_like(shrink))[..., 0, :]

        def synthesise(basis: Any) -> tuple[Quaternion, Tensor]:
            energies = constant(np.mean(np.abs(basis) ** 2, axis=1), self.rdtype)
            noise = noise_ratio * ops.sum(energies * shrink * shrink, axis=-1, keepdims=True)
            return Quaternion.from_pairs(modes @ constant(basis, self.cdtype)).materialize(), noise

        direct, direct_noise = synthesise(design.direct)
        image, image_noise = synthesise(design.image)
        return direct, image, direct_noise, image_noise

    def _filter_time(
        self, at_pilots: Quaternion, doppler: Tensor, noise_ratio: Tensor
    ) -> tuple[Quaternion, Tensor]:
        """The channel at the data blocks, and the share of the noise that the filter passes."""
        design, ratios = self._time, pilot_filters.NOISE_RATIOS
        noise_index = pilot_filters.count_below(np.sqrt(ratios[1:] * ratios[:-1]), noise_ratio)
        choice = (doppler * len(ratios) + noise_index)[:, :, 0, 0, 0]
        weights = ops.take(constant(design.weights, self.rdtype), choice, axis=0)
        weights = ops.take(weights, design.patterns.astype(np.int32), axis=2)
        # To [block, window, batch, antenna, entry, 1, 1].
        weights = ops.transpose(weights, (2, 3, 0, 1, 4))[..., None, None]
        channel = interpolated(at_pilots, design.sources, weights)
        return channel, _frame_mean(ops.sum(weights * weights, axis=1))


def interpolated(at_pilots: Quaternion, sources: NDArray[Any], weights: Tensor) -> Quaternion:
    """Return for each data block the weighted sum of its `sources`, `[block, window]`."""

    def interpolate(weights: Tensor, sources: Tensor, pilots: Tensor) -> Quaternion:
        nearest = (take_rows(pilots[0], x) for x in ops.unstack(sources, axis=1))
        return Quaternion(sum(x * weights[:, i] for i, x in enumerate(nearest))).materialize()

    return each_block(interpolate, weights, constant(sources, "int32"), at_pilots.parts[None])


def _frame_mean(x: Tensor) -> Tensor:
    return ops.mean(x, axis=(0, 3, 4, 5), keepdims=True)[0]


def _doppler_index(channel: Quaternion, noise: Tensor) -> Tensor:
    change = Quaternion(channel.parts[1:] - channel.parts[:-1])
    decorrelation = (_frame_mean(change.norm2()) / 4 - noise) / off_zero(
        ops.maximum(_frame_mean(channel.norm2()) / 2 - noise, noise)
    )
    return pilot_filters.doppler_index(decorrelation)
