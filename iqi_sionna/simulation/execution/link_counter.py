"""Runs a link that a user built, or any function `(batch_size, ebno_db) -> (bits, bits_hat)`."""

import hashlib
import inspect
import json
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna._support.backend import Tensor
from iqi_sionna._support.moved import released_path
from iqi_sionna._support.stream import reserve
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.layers import SionnaLayer
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.links.faded_frames import FadedFrames
from iqi_sionna.links.link import Link
from iqi_sionna.simulation.execution.facts import link_facts
from iqi_sionna.simulation.execution.memory import MemoryMeter
from iqi_sionna.simulation.execution.revisions import Revision, latest_revision
from iqi_sionna.simulation.execution.sizing import Footprint
from iqi_sionna.simulation.execution.stage_counter import count_errors, with_weights
from iqi_sionna.simulation.execution.tasks import EXCLUSIVE, start_stream
from iqi_sionna.simulation.output.results import Facts


def is_factory(source: Callable[..., Any]) -> bool:
    """Whether `source` makes a link, rather than being one."""
    if not callable(source):
        raise ValueError(f"a link must be callable as link(batch_size, ebno_db), got {source!r}")
    if not (inspect.isroutine(source) or isinstance(source, type | partial)):
        return False
    try:
        inspect.signature(source).bind()
    except TypeError:
        return False
    return True


class LinkCounter:
    """A `Counter` for one link at several noise levels, which see the same frames."""

    def __init__(
        self, link: Any, axis: str, levels: Sequence[float], batch_size: int, sampling: str | None
    ) -> None:
        self.link, self._axis, self._levels = link, axis, levels
        if sampling and getattr(type(link), "call", None) is not Link.call:
            raise ValueError(
                "sampling: deep-fades has to draw the channel, and a link of your own draws it "
                "itself. Give your parts to a DifferentialLink or a CoherentLink"
            )
        self._faded: FadedFrames | None = None
        if isinstance(link, Link):
            link.follow_channel()
            self._faded = FadedFrames(link) if sampling else None
            given = [(x, None) if axis == "snr_db" else (None, x) for x in levels]
            self.facts = [link_facts(link, link, *level) for level in given]
            return
        if axis != "ebno_db":
            raise ValueError("only this package's links take snr_db: give ebno_db")
        shape = self._run(0, 0, batch_size, levels[0])[0].shape[1:]
        bits, blocks = math.prod(shape), math.prod(shape[:-1])
        self.facts = [
            Facts(bits_per_frame=bits, blocks_per_frame=blocks, burst=max(bits / 2, 1), ebno_db=x)
            for x in levels
        ]

    def prepare(self, point: int, batch_size: int, meter: MemoryMeter, must: bool) -> Facts:
        return self.facts[point]

    def count(self, seed: int, batch: int, batch_size: int, points: Sequence[int]) -> NDArray[Any]:
        blocks = self.facts[0].blocks_per_frame
        if self._faded:
            return np.stack([self._count_faded(seed, batch, batch_size, i) for i in points])
        runs = (self._run(seed, batch, batch_size, self._levels[point]) for point in points)
        return np.stack([count_errors(*run, blocks) for run in runs])

    def _count_faded(self, seed: int, batch: int, batch_size: int, point: int) -> NDArray[Any]:
        assert self._faded is not None
        link, facts = self.link, self.facts[point]
        with EXCLUSIVE:
            start_stream(seed, batch)
            paths, weights = self._faded.draw(batch_size, facts.no, reserve(0))
            bits, estimate = link.run_frames(batch_size, tf.constant(facts.no, link.rdtype), paths)
        counts = count_errors(bits, tf.cast(estimate > 0, bits.dtype), facts.blocks_per_frame)
        return with_weights(counts, weights)

    def _run(self, seed: int, batch: int, batch_size: int, level: float) -> tuple[Tensor, Tensor]:
        with EXCLUSIVE:
            start_stream(seed, batch)
            if isinstance(self.link, Link):
                bits, estimate = self.link(batch_size, **{self._axis: level})
                return bits, estimate if self.link.hard_out else tf.cast(estimate > 0, bits.dtype)
            bits, estimate = self.link(batch_size, tf.constant(level, tf.float32))
        bits, estimate = np.asarray(bits, np.float32), np.asarray(estimate, np.float32)
        if bits.shape != estimate.shape or bits.shape[:1] != (batch_size,):
            raise ValueError(
                f"a link must return bits and bits_hat of one shape [{batch_size}, ...], "
                f"got {list(bits.shape)} and {list(estimate.shape)}"
            )
        if np.any((estimate != 0) & (estimate != 1)):
            raise ValueError("a link must return bits_hat as 0 and 1, not as LLRs")
        return bits, estimate

    def footprint(self) -> Footprint:
        """A rough size of one frame."""
        if not isinstance(self.link, Link):
            bits = self.facts[0].bits_per_frame
            return Footprint(bits, bits, 2000.0 * bits)
        layout = self.link.layout
        width = layout.fft_size * self.link.num_rx_ant
        heavy = self.link.payload.code or self.link.propagation.sampler.steps_per_symbol > 1
        elements = width * layout.num_ofdm_symbols
        return Footprint(elements, width, elements * (2500.0 if heavy else 300.0))

    def revision(self) -> Revision:
        """When the counts of such a link last changed."""
        if not isinstance(self.link, Link):
            return None
        channel, payload = channel_config(self.link.channel_model) or {}, self.link.payload
        return latest_revision(
            channel.get("name"),
            channel.get("antenna_correlation", 0),
            "time" if self.link.propagation.sampler.steps_per_symbol > 1 else "frequency",
            coded_bits=payload.num_counted if payload.code else 0,
            receiver=self.link.receiver_name if self.link.receiver_kind.layers else "",
            remove_rx_image=getattr(self.link.receiver_layers[0], "remove_rx_image", True),
            has_sync=bool(self.link.sync_layers),
        )

    def fingerprint(self, lowest: float, highest: float, batch_size: int) -> str:
        """Tells this link from another: by its arguments and weights, or else by what it does."""
        digest = hashlib.sha256()
        if _has_config(self.link) and self.link.receiver_kind.layers:
            digest.update(json.dumps(_unnamed(self.link.get_config()), sort_keys=True).encode())
            arrays = self.link.get_weights()
        else:
            # Two receivers differ most where they make the most errors.
            levels = 0.0, lowest, highest
            kind = getattr(self.link, "receiver_kind", None)
            digest.update(((kind and kind.code) or "").encode())
            arrays = [x for level in levels for x in self._run(0, 0, batch_size, level)]
        for array in arrays:
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()[:16]


def _has_config(link: Any) -> bool:
    """Whether the link's config says all: a user's part may hold more than its own tells."""
    if type(link) not in (DifferentialLink, CoherentLink) or not link.receiver_name:
        return False
    parts = (*link.tx_impairments, *link.rx_impairments)
    are_ours = all(type(part).__module__.startswith("iqi_sionna.layers.") for part in parts)
    are_ours = are_ours and not any(isinstance(part, SionnaLayer) for part in parts)
    return are_ours and channel_config(link.channel_model) is not None


def _unnamed(config: Any) -> Any:
    """Without what depends on the order of creation, on earlier calls, or on our modules' paths."""
    if isinstance(config, list):
        return [_unnamed(each) for each in config]
    if not isinstance(config, dict):
        return config
    dropped = ("shared_object_id", "build_config", *["name"] * ("precision" in config))
    return {
        key: released_path(value) if key == "module" else _unnamed(value)
        for key, value in config.items()
        if key not in dropped
    }


def portable(link: Any) -> Callable[[], Any] | None:
    """A function that rebuilds `link` in another process, if it can be described."""
    if not _has_config(link):
        return None
    return partial(_rebuild, type(link), link.get_config(), link.get_weights())


def _rebuild(kind: type[Link], config: dict[str, Any], weights: list[Any]) -> Link:
    link = kind.from_config(config)
    link.set_weights(weights)
    return link
