"""The impairments of a link besides its mixers: the built-in ones, then a user's."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import tensorflow as tf

from iqi_sionna._support.backend import Tensor, materialize
from iqi_sionna._support.stream import branched, drawing_from
from iqi_sionna._support.warnings import warn
from iqi_sionna.layers.core.base import layer_class
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.saving import name_of
from iqi_sionna.links.own_parts import call_part
from iqi_sionna.model.impairments import IMPAIRMENTS, PLACES, Place

Part = Callable[[Tensor], Tensor]
Parts = Part | Sequence[Part] | None
Impair = Part | None

# Operations whose result the link's seed does not decide.
_STATEFUL = ("Random", "TruncatedNormal", "Multinomial", "RngReadAndSkip", "Assign")


def own_impairments(name: str, parts: Parts) -> list[Part]:
    """The argument `name` as a list."""
    listed = list(parts) if isinstance(parts, list | tuple) else [] if parts is None else [parts]
    for part in listed:
        if not callable(part) or inspect.isclass(part):
            raise ValueError(
                f"{name} takes a list of layers, Sionna blocks or functions, got {part!r}"
            )
    return listed  # type: ignore[return-value]


def built_in_impairments(
    place: Place, settings: Mapping[str, Any], layout: BlockLayout, precision: str
) -> list[Part]:
    """The layers that these settings ask for at this place."""
    layers = []
    facts = {"sample_rate": layout.bandwidth, "signal_power": layout.num_active / layout.fft_size}
    for impairment in IMPAIRMENTS:
        if impairment.place == place and (arguments := impairment.given(settings)):
            make = layer_class(impairment.layer)
            arguments |= {
                key: facts[key] for key in facts.keys() & inspect.signature(make).parameters
            }
            layers.append(make(**arguments, precision=precision))
    return layers


def chained(parts: Sequence[Part], place: Place, stream: Tensor | None) -> Impair:
    """The parts in order, or `None` if there are none.

    Each place draws from a branch of the batch's `stream`. So the bits, the channel and the noise
    stay as they are without it, and a gradient's second run finds the same numbers.
    """

    def impair(x: Tensor) -> Tensor:
        with drawing_from(None if stream is None else branched(stream, PLACES.index(place))):
            for part in parts:
                x = materialize(_checked(part, x, has_stream=stream is not None))
        return x

    return impair if parts else None


def _checked(part: Part, x: Tensor, has_stream: bool) -> Tensor:
    graph = x.graph if tf.is_symbolic_tensor(x) and has_stream else None
    before = len(graph.get_operations()) if graph else 0
    y = call_part(part, x)
    if graph and any(op.type.startswith(_STATEFUL) for op in graph.get_operations()[before:]):
        warn(
            f"the impairment {name_of(part)} keeps a state or a random generator of its own, so "
            "the seed does not decide it, and its gradients may be wrong. Draw from "
            "sionna.phy.config.tf_rng at each call"
        )
    if not tf.is_tensor(y) or not y.dtype.is_complex or not y.shape.is_compatible_with(x.shape):
        got = f"{y.dtype.name} {y.shape}" if tf.is_tensor(y) else type(y).__name__
        raise ValueError(
            f"the impairment {name_of(part)} must give {x.dtype.name} {x.shape}, got {got}"
        )
    return tf.ensure_shape(tf.cast(y, x.dtype), x.shape)
