"""What one of our links says about itself before it has run."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from iqi_sionna.channels.no_fading import NoFading
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.channels.survey import Survey, max_doppler_hz
from iqi_sionna.links.pipeline.draw import DrawStage
from iqi_sionna.simulation.results.points import LinkInfo, System
from iqi_sionna.spec.domains import doppler_hz
from iqi_sionna.spec.grid import Grid
from iqi_sionna.spec.link_spec import LinkSpec

# These are fitted with tools/interval_coverage.py. Each trades coverage on nearly flat
# channels against the width there.
# The BER within a deep fade. An adaptive differential receiver also loses its lock in one.
FADE_BER, DIFFERENTIAL_FADE_BER = 0.03, 0.08
# What it gains when the antennas fade as one, which takes a correlation close to 1.
CORRELATED_FADE_BER, CORRELATION_POWER = 0.1, 8
# A deep fade is narrower than the channel's correlation, about as this power of it is.
FADE_POWER = 16
# The BER of a frame whose mixers are far out in their spread, taken as that within a deep fade.
# Higher widens the bound of a point with few errors; lower trusts the mixers that have come.
BAD_MIXER_BER = FADE_BER


def link_info(spec: LinkSpec, draw: DrawStage, axis: str, db: float, no_at_0_db: float) -> LinkInfo:
    """At this `snr_db` or `ebno_db`, given the noise variance at an Eb/N0 of 0 dB."""
    offset, payload, channel = 10 * math.log10(no_at_0_db), spec.payload, spec.channel
    sampler, (blocks, bits) = draw.sampler, payload.shape
    # The sampler may be that of another speed.
    if channel.has_profile:
        doppler: float | None = doppler_hz(channel.speed_kmh, channel.carrier_frequency)
    else:
        doppler = 0.0 if sampler.is_static else max_doppler_hz(sampler.model)
    bad_frame_ber = _bad_frame_ber(spec, sampler, doppler or 0)
    if any(mixer.spread for mixer in spec.mixers):
        bad_frame_ber = max(bad_frame_ber, BAD_MIXER_BER)
    return LinkInfo(
        bits_per_frame=blocks * bits,
        blocks_per_frame=blocks,
        burst=max(bad_frame_ber * blocks * bits, 1),
        bit_rate=payload.bit_rate,
        system=System(
            grid=spec.frame.grid,
            domain=draw.domain,
            doppler_hz=doppler,
            warmup_blocks=spec.frame.warmup_blocks,
            pilot_spacing=payload.pilots.spacing if payload.pilots else None,
        ),
        snr_db=db if axis == "snr_db" else db - offset,
        ebno_db=db if axis == "ebno_db" else db + offset,
    )


def _bad_frame_ber(spec: LinkSpec, sampler: ChannelSampler, doppler: float) -> float:
    kind, grid, blocks = spec.receiver.kind, spec.frame.grid, spec.frame.counted_blocks
    if isinstance(sampler.model, NoFading) and spec.coderate is None:
        # Nothing fades, but an adaptive receiver may still lose a subcarrier.
        is_steady = kind.layers and not (kind.warmup_blocks or kind.is_smoother)
        return 0.5 / grid.num_active / (blocks if is_steady else 1)
    # In Doppler periods.
    block = doppler * 2 / grid.symbol_rate
    faded = _faded_share(j0(2 * np.pi * block * np.arange(blocks)))
    faded *= _faded_share(_frequency_correlation(sampler.survey, grid))
    if spec.coderate is not None:
        # A failed codeword has about a tenth of its bits wrong, or a fifth if all of it has faded.
        return 0.1 * (1 + faded)
    ber = DIFFERENTIAL_FADE_BER if kind.waveform == "differential" else FADE_BER
    ber += CORRELATED_FADE_BER * spec.channel.antenna_correlation**CORRELATION_POWER
    # The narrowest fade takes half the bits of one subcarrier, for up to half a Doppler period.
    narrowest = 0.5 / grid.num_active / max(2 * block * blocks, 1)
    return max(float(ber) * faded, narrowest)


def _frequency_correlation(survey: Survey, grid: Grid) -> NDArray[Any]:
    """The channel's correlation between subcarriers that are 0, 1, 2, ... apart."""
    # A survey may hold a million delays, so they go on a grid of 32 to a sample.
    size = 32 * grid.fft_size
    taps = np.rint(survey.delays * grid.subcarrier_spacing % 1 * size).astype(int) % size
    return np.fft.rfft(np.bincount(taps, survey.shares, size))[: grid.num_active]


def _faded_share(correlation: NDArray[Any]) -> float:
    """The share of a row of elements that one deep fade covers, from their correlation by lag."""
    pairs = 2.0 * np.arange(len(correlation), 0, -1)
    pairs[0] /= 2
    return float(np.average(np.abs(correlation) ** FADE_POWER, weights=pairs))
