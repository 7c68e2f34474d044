"""What one of our links says about itself before it has run."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0
from sionna.phy import config

import iqi_sionna
from iqi_sionna._support.backend import is_on_gpu
from iqi_sionna._support.graphs import computation_digest, weights_digest
from iqi_sionna.channels.no_fading import NoFading
from iqi_sionna.channels.survey import Survey, max_doppler_hz
from iqi_sionna.links.pipeline import Pipeline
from iqi_sionna.links.stages import DetectStage
from iqi_sionna.model.grid import Grid
from iqi_sionna.simulation.execution.devices import inspect_machine, processor
from iqi_sionna.simulation.output.points import LinkInfo

# These are fitted with experiments/interval_coverage.py. Each trades coverage on nearly flat
# channels against the width there.
# The BER within a deep fade. An adaptive differential receiver also loses its lock in one.
FADE_BER, DIFFERENTIAL_FADE_BER = 0.03, 0.08
# What it gains when the antennas fade as one, which takes a correlation close to 1.
CORRELATED_FADE_BER, CORRELATION_POWER = 0.1, 8
# A deep fade is narrower than the channel's correlation, about as this power of it is.
FADE_POWER = 16


def link_info(pipeline: Pipeline, axis: str, db: float, no_at_0_db: float) -> LinkInfo:
    """At this `snr_db` or `ebno_db`, given the noise variance at an Eb/N0 of 0 dB."""
    offset, payload = 10 * float(np.log10(no_at_0_db)), pipeline.spec.payload
    blocks, bits = payload.shape
    return LinkInfo(
        bits_per_frame=blocks * bits,
        blocks_per_frame=blocks,
        burst=max(_bad_frame_ber(pipeline) * blocks * bits, 1),
        bit_rate=payload.bit_rate,
        snr_db=db if axis == "snr_db" else db - offset,
        ebno_db=db if axis == "ebno_db" else db + offset,
    )


def receiver_identity(stage: DetectStage, batch_size: int) -> dict[str, Any]:
    """The fields of `LinkInfo` that tell one custom receiver from another."""
    if not (stage.is_custom and stage.is_blind):
        return {}
    function = stage.trace(batch_size)
    weights = [x for x in function.variables if x is not config.tf_rng.state]
    return {
        "receiver_weights": weights_digest(weights),
        "receiver_graph": computation_digest(function),
        "traced_with": _software_digest(is_on_gpu()),
        "overrides_call": stage.overrides_call,
    }


@cache
def _software_digest(on_gpu: bool) -> str:
    """Of all that may change a receiver's graph, besides the receiver."""
    sources = [path.read_bytes() for path in sorted(Path(iqi_sionna.__file__).parent.rglob("*.py"))]
    parts = inspect_machine("cpu").versions, processor(), on_gpu, sources
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _bad_frame_ber(pipeline: Pipeline) -> float:
    spec, sampler = pipeline.spec, pipeline.draw.sampler
    kind, grid, blocks = spec.receiver.kind, spec.frame.grid, spec.frame.counted_blocks
    if isinstance(sampler.model, NoFading) and spec.coderate is None:
        # Nothing fades, but an adaptive receiver may still lose a subcarrier.
        is_steady = kind.layers and not (kind.warmup_blocks or kind.is_smoother)
        return 0.5 / grid.num_active / (blocks if is_steady else 1)
    # In Doppler periods.
    block = (max_doppler_hz(sampler.model) or 0) * 2 / grid.symbol_rate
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
