"""What a link is known by: its description, and the fingerprints of the parts that a user wrote.

`store/comparing.py` tells from these whether counts may be joined.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import iqi_sionna
from iqi_sionna._support.digest import digest
from iqi_sionna._support.fingerprint import Fingerprint, repeatable
from iqi_sionna.backend.devices import inspect_machine, processor
from iqi_sionna.backend.programs import fingerprint_of_call
from iqi_sionna.backend.stream import start_stream
from iqi_sionna.backend.tensors import is_on_gpu
from iqi_sionna.layers.hardware.iq_imbalance import WidelyLinearLayer
from iqi_sionna.links import Link, fingerprints
from iqi_sionna.links.custom.parts import description, is_described, weight_values
from iqi_sionna.simulation.counting.called_link import call_as_given, runs_its_pipeline
from iqi_sionna.simulation.counting.job import Job

Tracer = Callable[[], Fingerprint]


def has_custom_parts(link: Any) -> bool:
    """Tell whether any part of a link from Python is more than its settings say."""
    if not runs_its_pipeline(link):
        return True
    spec = link.follow_channel().spec
    is_custom = bool(spec.receiver.custom) or spec.channel.family == "custom"
    return is_custom or not link.pipeline.is_described()


def link_digest(link: Any, label: str) -> str:
    """Return a digest of all that describes a link from Python.

    The description leaves custom parts out, so a link that has any is known only under its label.
    """
    described = _description(link.follow_channel()) if isinstance(link, Link) else None
    return digest([described, label if has_custom_parts(link) else None])


def _description(pipeline: Any) -> Any:
    def of_layer(layer: Any) -> Any:
        if not is_described(layer):
            return None
        # A mixer's config has its sample rate too, which changes no count.
        if isinstance(layer, WidelyLinearLayer) and hasattr(layer, "imbalances"):
            return layer.imbalances, layer.spread, weight_values(layer)
        return description(layer, without=["trainable"])

    spec = pipeline.spec
    channel = replace(spec.channel, name="") if spec.channel.family == "custom" else spec.channel
    layers = [[of_layer(layer) for layer in stage.layers] for stage in pipeline.stages]
    return spec.payload, channel, spec.domain, spec.front_end.value, spec.receiver.name, layers


def identity(link: Any, pipeline: Any, job: Job, batch_size: int) -> dict[str, Any]:
    """Return the fields of `LinkInfo` that tell this version of a link's parts from another."""
    start_stream(0, 0)
    parts = {}
    if pipeline:
        parts = fingerprints.of_parts(_compiled_parts(link, pipeline, batch_size))
    # The other parts run as they are at each batch, so only a comparison needs them.
    if job.is_compared:
        tracers = _called_parts(link, pipeline, job.axis, batch_size)
        parts |= {place: repeatable(trace) for place, trace in tracers.items()}
    return {"parts": parts, "traced_with": _software_digest(is_on_gpu())} if parts else {}


def traces(link: Any, axis: str, batch_size: int) -> list[Fingerprint]:
    """Trace each custom part of a link from Python once, as it is now."""
    pipeline = link.follow_channel() if isinstance(link, Link) else None
    compiled = _compiled_parts(link, pipeline, batch_size).values() if pipeline else ()
    called = _called_parts(link, pipeline, axis, batch_size).values()
    start_stream(0, 0)
    return [trace() for _, trace in compiled] + [trace() for trace in called]


def _compiled_parts(link: Any, pipeline: Any, batch_size: int) -> dict[str, tuple[Any, Tracer]]:
    hardware = fingerprints.hardware(pipeline, batch_size) if isinstance(link, Link) else {}
    return fingerprints.receiver(pipeline, batch_size) | hardware


def _called_parts(link: Any, pipeline: Any, axis: str, batch_size: int) -> dict[str, Tracer]:
    tracers: dict[str, Tracer] = {}
    if pipeline and pipeline.spec.channel.family == "custom":
        tracers["channel"] = partial(_of_channel, pipeline.draw.sampler, batch_size)
    if callable(link) and not runs_its_pipeline(link):
        call = partial(call_as_given, link, batch_size, axis)
        tracers["code"] = partial(fingerprint_of_call, link, call)
    return tracers


def _of_channel(sampler: Any, batch_size: int) -> Fingerprint:
    if sampler.dataset:
        return Fingerprint(None, sampler.dataset.digest()[:16])
    return fingerprint_of_call(sampler.model, lambda snr_db: sampler.draw(batch_size))


@cache
def _software_digest(on_gpu: bool) -> str:
    """Return a digest of all that may change a part's graph, besides the part."""
    files = sorted(Path(iqi_sionna.__file__).parent.rglob("*.py"))
    sources = [path.read_text("utf-8") for path in files]
    return digest([inspect_machine("cpu").versions, processor(), on_gpu, sources])
