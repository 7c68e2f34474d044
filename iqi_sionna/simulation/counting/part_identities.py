"""Tells a user's parts from other versions of them, by their fingerprints."""

import hashlib
from functools import cache, partial
from pathlib import Path
from typing import Any

import iqi_sionna
from iqi_sionna._support.fingerprint import Fingerprint
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.devices import inspect_machine, processor
from iqi_sionna.backend.tensors import fingerprint_of_call, is_on_gpu
from iqi_sionna.simulation.counting.link_identity import has_config
from iqi_sionna.simulation.counting.whole_link import call_as_given, runs_its_pipeline
from iqi_sionna.simulation.planning.plan import Job


class PartIdentities:
    """The fields of `LinkInfo` that tell a user's parts from others. Each is traced once."""

    def __init__(self) -> None:
        self._of_receiver = cache(lambda *arguments: _fingerprints().of_receiver(*arguments))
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


def _fingerprints() -> Any:
    """The module for the parts of a ready-made link, which only TensorFlow can import."""
    from iqi_sionna.links import fingerprints

    return fingerprints


def _other_parts(link: Any, pipeline: Any, job: Job, batch_size: int) -> dict[str, Fingerprint]:
    compiled = dict(_fingerprints().of_hardware(pipeline, batch_size)) if pipeline else {}
    # The rest runs as it is at each batch, so only a folder has to know it again.
    if not job.is_saved:
        return compiled
    rest = {"settings": _fingerprints().of_settings(pipeline)} if pipeline else {}
    if pipeline and pipeline.spec.channel.family == "custom":
        rest["channel"] = _fingerprints().of_channel(pipeline.draw.sampler, batch_size)
    if not runs_its_pipeline(link):
        call = partial(call_as_given, link, batch_size, job.axis)
        rest["code"] = fingerprint_of_call(link, call)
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
