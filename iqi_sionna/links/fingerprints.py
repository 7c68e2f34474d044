"""The fingerprint of each part of a link that no settings describe, by its place in the link."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import tensorflow as tf

from iqi_sionna._support.fingerprint import UNKNOWN, Fingerprint
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensorflow.stream import drawing_from
from iqi_sionna.backend.tensorflow.tensors import fingerprint
from iqi_sionna.backend.tensors import Tensor, fingerprint_of_call
from iqi_sionna.channels.sampler import ChannelSampler
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer
from iqi_sionna.links.custom.parts import description, is_described
from iqi_sionna.links.media.frequency_domain import FrequencyDomain
from iqi_sionna.links.media.impairment_chain import checked_call
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.links.pipeline.stages import DetectStage
from iqi_sionna.spec.parts import name_of

_RNG_STATE = tf.TensorSpec([3], tf.int64)


def of_receiver(stage: DetectStage, batch_size: int) -> Fingerprint:
    """Of a receiver that a user gave."""
    frame, antennas = stage.spec.layers.payload.frame, stage.spec.num_rx_ant
    grid, (real, complex_) = frame.grid, DTYPES[frame.precision]
    y = tf.TensorSpec(FrequencyDomain(grid, antennas).noise_shape(batch_size), real)
    h = [batch_size, 1, antennas, 1, 2, grid.num_ofdm_symbols, grid.fft_size]
    csi = (tf.TensorSpec(h, complex_),) * stage.num_csi_inputs
    found = fingerprint(
        stage.from_csi, Quaternion(y), tf.TensorSpec((), real), csi, with_state=True
    )
    return _unless_frozen(found, f"the receiver {name_of(stage.layers[-1])}")


def of_hardware(pipeline: Pipeline, batch_size: int) -> Iterator[tuple[str, Fingerprint]]:
    """Of its mixers and impairments."""
    spec, built = pipeline.spec, pipeline.built
    parts = {mixer.name: built[mixer] for mixer in spec.mixers}
    for end in ("tx", "rx"):
        chain = getattr(spec, f"{end}_impairments").value
        parts |= {f"{end.upper()} impairment {i}": part for i, part in enumerate(chain, 1)}
    for place, part in parts.items():
        if not is_described(part):
            shape = pipeline.draw.medium.part_shape(place[:2].lower() != "rx", spec.has_sync)
            x = tf.TensorSpec((batch_size, *shape), DTYPES[spec.frame.precision][1])
            function = partial(_distorted, part, spec.frame.grid.fft_size)
            found = fingerprint(function, x, _RNG_STATE)
            yield place, _unless_frozen(found, f"{place} ({name_of(part)})")


def _distorted(part: Any, fft_size: int, x: Tensor, rng_state: Tensor) -> Any:
    with drawing_from(rng_state):
        gains = part.response(fft_size) if isinstance(part, WidelyLinearLayer) else ()
        return checked_call(part, x), gains


def _unless_frozen(found: Fingerprint, name: str) -> Fingerprint:
    if found == UNKNOWN:
        warn(
            f"{name} computes something else each time that it is traced, as when it draws from "
            "NumPy's or Python's generator. Compiling freezes one such draw for all frames, so "
            "the BER is that draw's alone. Draw from sionna.phy.config.tf_rng, for each frame"
        )
    return found


def of_settings(pipeline: Pipeline) -> Fingerprint:
    """Of all the rest, for a link whose config cannot be taken whole."""
    spec = pipeline.spec
    is_custom = spec.channel.family == "custom"
    channel = replace(spec.channel, name="" if is_custom else spec.channel.name, model=None)
    layers = [description(x) for stage in pipeline.stages for x in stage.layers if is_described(x)]
    settings = spec.payload, channel, spec.domain, sorted(spec.front_end.value.items()), layers
    return Fingerprint(None, hashlib.sha256(repr(settings).encode()).hexdigest()[:16])


def of_channel(sampler: ChannelSampler, batch_size: int) -> Fingerprint:
    """Of a model that has no name."""
    if sampler.dataset:
        return Fingerprint(None, sampler.dataset.digest()[:16])
    return fingerprint_of_call(sampler.model, lambda snr_db: sampler.draw(batch_size))
