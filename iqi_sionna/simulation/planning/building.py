"""Builds the links that `sweep` was given, and makes sure that one does not change another."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from iqi_sionna._support.checks import positive
from iqi_sionna._support.digest import digest
from iqi_sionna._support.fingerprint import UNKNOWN, weights_digest
from iqi_sionna._support.generation import parts_may_have_changed
from iqi_sionna.backend.stream import start_stream
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.links import CoherentLink, DifferentialLink, Link
from iqi_sionna.links.custom.parts import is_described, weight_values
from iqi_sionna.plugins.serialisation import Portable
from iqi_sionna.simulation.counting.called_link import call_link, frame_sizes
from iqi_sionna.simulation.counting.identity import link_digest, traces
from iqi_sionna.simulation.counting.job import Batch
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.planning import sizing
from iqi_sionna.simulation.planning.link_axes import LinkToBuild
from iqi_sionna.simulation.results.points import SNR_AXES, LinkInfo
from iqi_sionna.spec.footprint import Footprint
from iqi_sionna.spec.link_spec import LinkSpec

# The bytes that are allowed for each bit of a link built by hand.
BIT_BYTES = 2000.0


@dataclass
class BuiltLink:
    wanted: LinkToBuild
    link: Any
    make_elsewhere: Callable[[], Any] | None
    digest: str
    # A ready-made link has the first, and one built by hand the second.
    spec: LinkSpec | None
    info: LinkInfo | None

    def frame(self, has_deep_fades: bool) -> Footprint:
        """Return the size of one of its frames."""
        if self.spec:
            return sizing.frame_size(self.spec, has_deep_fades)
        assert self.info
        bits = self.info.bits_per_frame
        return Footprint(bits, bits, BIT_BYTES * bits, BIT_BYTES * bits)


def build_links(
    wanted: Sequence[LinkToBuild], axis: str, seed: int, resources: Resources, gpu_bytes: float
) -> list[BuiltLink]:
    """Build them all, and refuse a function that changes the links which came before."""
    has_builders = len(wanted) > 1 and any(_may_build(each.source) for each in wanted)

    def state(built: BuiltLink) -> Any:
        # A user's `tf.function` keeps the values that it had when it first met this batch size.
        size = resources.batch_size or sizing.default_batch_size(
            built.frame(False), resources.memory_gb, gpu_bytes
        )
        return _state(built, axis, size)

    links, states = [], []
    for each in wanted:
        parts_may_have_changed()
        links.append(_build(each, axis, seed, resources))
        if has_builders and each is not wanted[-1]:
            states.append(state(links[-1]))
    parts_may_have_changed()
    for built, before in zip(links, states, strict=False):
        now = state(built)
        # A link that never repeats itself tells nothing.
        if now != before and now == state(built):
            raise ValueError(
                f"building a later link has changed {built.wanted.name!r}, so its counts would be "
                "those of the later one. Let the function make each part that it sets anew, and "
                "share none of them between its links"
            )
    return links


def _state(built: BuiltLink, axis: str, batch_size: int) -> Any:
    link, outputs = built.link, []
    found = traces(link, axis, batch_size)
    if UNKNOWN in found:
        highest = max(position.db for position in built.wanted.positions)
        calls = (call_link(link, Batch(0, 0, batch_size), axis, db) for db in (0.0, highest))
        outputs = [weights_digest(call) for call in calls]
    return link_digest(link, built.wanted.label), found, outputs


def _build(wanted: LinkToBuild, axis: str, seed: int, resources: Resources) -> BuiltLink:
    source = wanted.source
    make_elsewhere: Callable[[], Any] | None = None
    # Each link is built from a stream of its own, and so is the same in every process and run.
    build = partial(
        _built_from_stream, source, seed, int(digest([wanted.label, wanted.values]), 16)
    )
    link = build() if _may_build(source) else source
    if isinstance(link, tuple | list) and not wanted.values:
        # It is a link whose arguments have defaults, and these were its bits.
        link = source
    if not callable(link):
        raise ValueError(f"a link must be callable as link(batch_size, ebno_db), got {link!r}")
    if link is not source:
        make_elsewhere = Portable(build, source)
    elif _can_be_rebuilt(link):
        make_elsewhere = partial(_rebuilt, type(link), link.get_config(), weight_values(link))
    name = link_digest(link, wanted.label)
    if isinstance(link, Link):
        return BuiltLink(wanted, link, make_elsewhere, name, link.pipeline.spec, None)
    trial = Batch(0, 0, resources.batch_size or 2)
    info = LinkInfo(**frame_sizes(call_link(link, trial, axis, wanted.positions[0].db)[0]))
    if getattr(link, "bit_rate", None) is not None:
        info.bit_rate = positive("a link's bit_rate", np.asarray(link.bit_rate).item())
    return BuiltLink(wanted, link, make_elsewhere, name, None, info)


def _may_build(source: Any) -> bool:
    """Tell whether it can be called without arguments, and does not name those of a link."""
    if not (inspect.isroutine(source) or isinstance(source, type | partial)):
        return False
    signature = inspect.signature(source)
    try:
        signature.bind()
    except TypeError:
        return False
    names = signature.parameters.keys() - getattr(source, "keywords", {})
    return not ("batch_size" in names and names.intersection(SNR_AXES))


def _built_from_stream(build: Callable[[], Any], seed: int, number: int) -> Any:
    start_stream(seed, number)
    return build()


def _can_be_rebuilt(link: Any) -> bool:
    if type(link) not in (DifferentialLink, CoherentLink) or not link.receiver_name:
        return False
    layers = [layer for stage in link.pipeline.stages for layer in stage.layers]
    # A registered receiver's function makes it anew.
    parts = layers[:-1] if link.pipeline.spec.receiver.custom else layers
    return all(map(is_described, parts)) and channel_config(link.channel_model) is not None


def _rebuilt(kind: type[Link], config: dict[str, Any], weights: list[Any]) -> Link:
    link = kind.from_config(config)
    link.set_weights(weights)
    return link
