"""The name of a link that was built in Python, in a result's folder and in another process.

Where its config says all, that is its name. A link with a user's parts is named by a few frames of
its output, which holds under any software. Its parts' fingerprints then find what those miss.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import is_on_gpu
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.links import CoherentLink, DifferentialLink, Link
from iqi_sionna.links.custom.parts import is_described
from iqi_sionna.simulation.counting.whole_link import call_link
from iqi_sionna.simulation.results.points import Point
from iqi_sionna.spec.revisions import latest_revision

# The lowest and the highest SNR, and the frames, that a link's outputs are taken on.
Probe = tuple[float, float, int]


def recognise(link: Any, axis: str, probe: Probe, saved: Sequence[Point]) -> tuple[str, Any]:
    """The link's digest and any probe, as for its saved points if that shows it to be the same."""
    revision = latest_revision(link.pipeline.spec) if isinstance(link, Link) else None
    digest, probe = _recognised(link, axis, probe, saved)
    versions = [point.counts_version for point in saved if point.counts_version is not None]
    # A revision may have changed what the digest is taken on. Such points are kept, with a warning.
    if revision and versions and max(versions) < revision[0]:
        digest, probe = saved[0].settings.get("link", digest), saved[0].probe or probe
    return digest, None if has_config(link) else probe


def _recognised(link: Any, axis: str, probe: Probe, saved: Sequence[Point]) -> tuple[str, Probe]:
    digests = {point.settings.get("link") for point in saved}
    own = _digest(link, axis, *probe)
    earlier = [point.probe for point in saved if point.probe]
    if saved and not earlier:
        ends = min(point.x for point in saved), max(point.x for point in saved)
        earlier = [(*ends, size) for size in (2, saved[0].batch_size or 2)]
    for other in dict.fromkeys(earlier if own not in digests else []):
        if (digest := _digest(link, axis, *other)) in digests:
            return digest, other
    if saved and own not in digests and is_on_gpu() and _digest(link, axis, *probe) != own:
        warn(
            f"{saved[0].label!r} does not repeat its output on this GPU, so there is no telling "
            "whether it is the link of the saved points. If it has changed, use another folder"
        )
        return saved[0].settings["link"], earlier[0]
    return own, probe


def _digest(link: Any, axis: str, lowest: float, highest: float, batch_size: int) -> str:
    """Tells this link from another: by its arguments and weights, or else by what it does."""
    digest, kind = hashlib.sha256(), isinstance(link, Link) and link.pipeline.spec.receiver.kind
    if has_config(link):
        digest.update(json.dumps(_unnamed(link.get_config()), sort_keys=True).encode())
        arrays = link.get_weights()
    else:
        digest.update(((kind and kind.code) or "").encode())
        # Two receivers differ most where they make the most errors.
        runs = (call_link(link, 0, 0, batch_size, axis, db) for db in (0.0, lowest, highest))
        arrays = [x for run in runs for x in run]
    for array in arrays:
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()[:16]


def has_config(link: Any) -> bool:
    """Whether the link's config says all: a user's part may hold more than its own tells."""
    return _can_be_rebuilt(link) and not link.pipeline.spec.receiver.custom


def _can_be_rebuilt(link: Any) -> bool:
    if type(link) not in (DifferentialLink, CoherentLink) or not link.receiver_name:
        return False
    layers = [layer for stage in link.pipeline.stages for layer in stage.layers]
    # A registered receiver's function makes it anew.
    parts = layers[:-1] if link.pipeline.spec.receiver.custom else layers
    return all(map(is_described, parts)) and channel_config(link.channel_model) is not None


def _unnamed(config: Any) -> Any:
    """Without what depends on the order of creation, on earlier calls, or on our modules' paths."""
    if isinstance(config, list):
        return [_unnamed(each) for each in config]
    if not isinstance(config, dict):
        return config
    # A measured mixer's sample rate changes no count.
    incidental = ["name"] * ("precision" in config) + ["sample_rate"] * ("skew" in config)
    dropped = ("shared_object_id", "build_config", *incidental)
    return {key: _unnamed(value) for key, value in config.items() if key not in dropped}


def portable(link: Any) -> Callable[[], Any] | None:
    """A function that rebuilds `link` in another process, if it can be described."""
    if not _can_be_rebuilt(link):
        return None
    return partial(_rebuild, type(link), link.get_config(), link.get_weights())


def _rebuild(kind: type[Link], config: dict[str, Any], weights: list[Any]) -> Link:
    link = kind.from_config(config)
    link.set_weights(weights)
    return link
