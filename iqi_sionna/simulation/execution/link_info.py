"""What one of our links says about itself before it has run."""

import hashlib
import math
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray
from scipy.special import j0

import iqi_sionna
from iqi_sionna._support.backend import is_on_gpu
from iqi_sionna._support.graphs import Fingerprint
from iqi_sionna._support.warnings import warn
from iqi_sionna.channels.no_fading import NoFading
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.channels.survey import Survey, max_doppler_hz
from iqi_sionna.channels.tapped_delay_line import doppler_hz
from iqi_sionna.links import fingerprints
from iqi_sionna.model.grid import Grid
from iqi_sionna.model.link_spec import LinkSpec
from iqi_sionna.simulation.execution.devices import inspect_machine, processor
from iqi_sionna.simulation.execution.link_identity import has_config
from iqi_sionna.simulation.execution.plan import Job
from iqi_sionna.simulation.execution.whole_link import call_as_given, runs_its_pipeline
from iqi_sionna.simulation.output.points import LinkInfo, System

# These are fitted with experiments/interval_coverage.py. Each trades coverage on nearly flat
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


def link_info(
    spec: LinkSpec, sampler: ChannelSampler, axis: str, db: float, no_at_0_db: float
) -> LinkInfo:
    """At this `snr_db` or `ebno_db`, given the noise variance at an Eb/N0 of 0 dB."""
    offset, payload, channel = 10 * math.log10(no_at_0_db), spec.payload, spec.channel
    blocks, bits = payload.shape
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
        system=System(grid=spec.frame.grid, domain=spec.domain, doppler_hz=doppler),
        snr_db=db if axis == "snr_db" else db - offset,
        ebno_db=db if axis == "ebno_db" else db + offset,
    )


class PartIdentities:
    """The fields of `LinkInfo` that tell a user's parts from others. Each is traced once."""

    def __init__(self) -> None:
        self._of_receiver = cache(fingerprints.of_receiver)
        self._of_link: dict[Any, dict[str, Fingerprint]] = {}

    def __call__(self, link: Any, pipeline: Any, job: Job, batch_size: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        if pipeline and (stage := pipeline.detect).is_custom:
            found["receiver_weights"], found["receiver_graph"] = self._of_receiver(
                stage, batch_size
            )
            found["overrides_call"] = stage.overrides_call
        if job.name is not None and not has_config(link):
            if (key := (id(link), batch_size)) not in self._of_link:
                self._of_link[key] = _other_parts(link, pipeline, job, batch_size)
            found["parts"] = self._of_link[key]
        return found and found | {"traced_with": _software_digest(is_on_gpu())}


def _other_parts(link: Any, pipeline: Any, job: Job, batch_size: int) -> dict[str, Fingerprint]:
    compiled = dict(fingerprints.of_hardware(pipeline, batch_size)) if pipeline else {}
    # The rest runs as it is at each batch, so only a folder has to know it again.
    if not job.is_saved:
        return compiled
    rest = {"settings": fingerprints.of_settings(pipeline)} if pipeline else {}
    if pipeline and pipeline.spec.channel.family == "custom":
        rest["channel"] = fingerprints.of_channel(pipeline.draw.sampler, batch_size)
    if not runs_its_pipeline(link):
        call = partial(call_as_given, link, batch_size, job.axis)
        rest["code"] = fingerprints.of_python(link, call, tf.TensorSpec((), tf.float32))
    if unknown := [place for place, found in rest.items() if not found.graph]:
        warn(
            f"the {unknown[0]} of {job.name!r} cannot be traced, so a change to it cannot be told "
            "unless it shows in a few frames. After a change, use another folder"
        )
    return compiled | rest


@cache
def _software_digest(on_gpu: bool) -> str:
    """Of all that may change a part's graph, besides the part."""
    sources = [path.read_bytes() for path in sorted(Path(iqi_sionna.__file__).parent.rglob("*.py"))]
    parts = inspect_machine("cpu").versions, processor(), on_gpu, sources
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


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
