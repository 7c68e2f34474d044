"""A link's first stage, which draws all that is random in a batch of frames."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from keras import ops

from iqi_sionna.backend.programs import Program, as_stored
from iqi_sionna.backend.stream import Key, Role, drawing_from
from iqi_sionna.backend.tensors import Tensor, constant
from iqi_sionna.channels.catalog import channel_model
from iqi_sionna.channels.deep_fades import DeepFades, Mixture
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.channels.survey import max_doppler_hz
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.links.media.continuous_time import ContinuousTime
from iqi_sionna.links.media.frequency_domain import FrequencyDomain
from iqi_sionna.links.media.frequency_ici import FrequencyIciDomain
from iqi_sionna.links.media.random import random_bits
from iqi_sionna.links.media.time_domain import TimeDomain
from iqi_sionna.links.pipeline.stage import Built, Stage
from iqi_sionna.spec import domains, link_spec

# Sionna's `a` and `tau`, where they are drawn before the rest.
ImpulseResponses = tuple[Tensor, Tensor] | None
ON_GRID = {domains.FREQUENCY: FrequencyDomain, domains.FREQUENCY_ICI: FrequencyIciDomain}
ON_SAMPLES = {domains.TIME: TimeDomain, domains.CONTINUOUS_TIME: ContinuousTime}


class Draw(NamedTuple):
    """All that is random in a batch of frames. Links that differ in waveform can share it."""

    bits: Tensor
    channel: Tensor
    noise: Tensor


class DrawStage(Stage):
    """Bits for every block, the channel, and noise of unit variance."""

    def __init__(self, spec: link_spec.DrawSpec, built: Built) -> None:
        self._frame, layout = spec.frame, BlockLayout.of(spec.frame.grid)
        precision, by_symbol = spec.frame.precision, spec.domain == domains.FREQUENCY
        self._mixtures: dict[float, Mixture] = {}
        self.sampler = sampler = ChannelSampler(
            channel_model(spec.channel, layout.bandwidth, precision),
            layout.num_ofdm_symbols,
            layout.symbol_rate,
            1 if by_symbol else layout.symbol_length,
            spec.channel.normalization,
            precision,
            layout.frequencies,
            middle=0.0 if by_symbol else layout.window_middle,
        )
        self.domain = spec.domain
        if spec.domain == domains.AUTO:
            doppler = 0.0 if sampler.is_static else max_doppler_hz(sampler.model)
            delays = sampler.survey.frame_delays
            self.domain = domains.cheapest_domain(layout, delays, doppler, spec.needs_samples)
        self.medium = (
            ON_GRID[self.domain](layout, sampler.survey.num_rx_ant)
            if self.domain in ON_GRID
            else ON_SAMPLES[self.domain](layout, sampler)
        )
        self._sizes = spec.frame.num_drawn, self.medium.noise, DTYPES[precision][0]
        self.medium.watch_delays(sampler, is_stated=spec.domain != domains.AUTO)
        if spec.channel.has_profile and spec.channel.speed_kmh:
            self.tunable = [(sampler.model, "max_doppler_hz")]
        super().__init__(spec)

    def values(self, spec: link_spec.DrawSpec, built: Built) -> list[Tensor]:
        doppler = domains.doppler_hz(spec.channel.speed_kmh, spec.channel.carrier_frequency)
        return [constant(doppler, "float64") for _ in self.tunable]

    def __call__(
        self,
        batch_size: Tensor,
        paths: ImpulseResponses,
        key: Key | None = None,
        whole: bool = True,
    ) -> Any:
        """Return a `Draw`, or unless `whole` its channel alone."""
        with drawing_from(key, Role.CHANNEL):
            a, tau = paths or self.sampler.draw(batch_size)
        channel = self.medium.realise(self.sampler, a, tau)
        if not whole:
            return channel
        bits, noise = _bits_and_noise(*self._sizes, ops.shape(a)[0], key)
        return Draw(bits, channel, noise)

    def run(self, *inputs: Any, values: list[Tensor] | None = None, **named: Any) -> Draw:
        """Run it as two programs, so that another channel compiles only the first."""
        batch_size, _, key = inputs
        channel = super().run(*inputs, values=values, whole=False)
        bits, noise = _compiled_bits_and_noise(*self._sizes)(batch_size, key)
        return Draw(bits, channel, noise)

    def outside_xla(self, batch_size: Tensor) -> ImpulseResponses:
        """Draw the paths of a channel model that XLA cannot compile, such as a dataset."""
        return None if self.sampler.compiles else self.sampler.draw_monitored(batch_size)

    def deep_fades(self, batch_size: int, no: float, key: Key) -> tuple[ImpulseResponses, Tensor]:
        """Draw paths with a fade that suits this noise in their counted blocks, and weigh them."""
        fades, draw = self._fades
        if no not in self._mixtures:
            self._mixtures[no] = fades.mixture(no, psk_or_qam(None, self._frame.modulation).points)
        return draw(batch_size, self._mixtures[no], key)

    @cached_property
    def _fades(self) -> tuple[DeepFades, Any]:
        counted = np.arange(1 + self._frame.warmup_blocks, self._frame.grid.num_blocks)
        responses = self.medium.path_responses(np.array(self.sampler.model.profile.delays))
        fades = DeepFades(self.sampler, responses, self.medium.block_middles(counted))
        return fades, Program(fades.draw, lambda: True)


def _bits_and_noise(
    count: int, noise: Callable[..., Tensor], dtype: str, batch_size: Tensor, key: Key | None
) -> tuple[Tensor, Tensor]:
    with drawing_from(key, Role.BITS):
        bits = random_bits(batch_size, count)
    with drawing_from(key, Role.NOISE):
        return bits, noise(batch_size, dtype)


@cache
def _compiled_bits_and_noise(*sizes: Any) -> Callable[..., Any]:
    return Program(lambda *inputs: as_stored(_bits_and_noise(*sizes, *inputs)), lambda: True)
