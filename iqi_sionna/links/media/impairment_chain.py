"""The impairments of a link besides its mixers: the built-in ones, then a user's."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from keras import ops

from iqi_sionna._support.checks import not_finite
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.programs import state_changes
from iqi_sionna.backend.stream import GENERATOR, Key, Role, drawing_from
from iqi_sionna.backend.tensors import Tensor, dtype_name, is_complex, materialize, with_shape
from iqi_sionna.layers.core.base import layer_class, layers_called
from iqi_sionna.links.custom import finiteness
from iqi_sionna.links.custom.fit import delayed_streams
from iqi_sionna.links.custom.parts import call_part, is_ours
from iqi_sionna.spec.impairments import IMPAIRMENTS, Position
from iqi_sionna.spec.link_spec import ImpairmentsSpec
from iqi_sionna.spec.parts import name_of

Part = Callable[[Tensor], Tensor]
Parts = Part | Sequence[Part] | None
Impair = Part | None


def impairment_layers(spec: ImpairmentsSpec) -> list[Part]:
    """Return the layers that its settings ask for, then the custom parts."""
    layers, grid = [], spec.frame.grid
    known = {"sample_rate": grid.bandwidth, "signal_power": grid.num_active / grid.fft_size}
    for impairment in IMPAIRMENTS:
        arguments = impairment.given(spec.settings.value)
        if arguments and impairment.position == spec.position:
            make = layer_class(impairment.layer)
            arguments |= {x: known[x] for x in known.keys() & inspect.signature(make).parameters}
            layers.append(make(**arguments, precision=spec.frame.precision))
    return [*layers, *spec.custom.value]


def chained(parts: Sequence[Part], position: Position, key: Key | None, used: Part) -> Impair:
    """Chain the parts, or return `None` if there are none. `used` picks what has to be finite.

    Each position draws from a branch of the batch's `key`. So the bits, the channel and the
    noise stay as they are without it, and a gradient's second run finds the same numbers.
    """

    def impair(x: Tensor) -> Tensor:
        with drawing_from(key, Role[f"{position.upper()}_IMPAIRMENTS"]):
            signals = [x]
            for part in parts:
                signals.append(materialize(checked_call(part, signals[-1], key is not None)))
        if not all(map(is_ours, parts)):
            are_finite = [finiteness.is_finite(used(signal)) for signal in signals]
            for part, before, after in zip(parts, are_finite, are_finite[1:], strict=False):
                # A later part may mend it.
                fails = before & ~after & ~are_finite[-1]
                finiteness.check(not_finite(f"the impairment {name_of(part)}"), fails)
        return signals[-1]

    return impair if parts else None


def checked_call(part: Part, x: Tensor, has_key: bool = False) -> Tensor:
    """Return `part(x)`, which has to keep the signal's shape."""
    before = state_changes() if has_key else 0
    with layers_called() as called:
        y = call_part(part, x)
    for message in delayed_streams(called) if len(x.shape) == 4 else ():
        warn(message)
    if has_key and state_changes() > before:
        warn(
            f"the impairment {name_of(part)} keeps a state or a random generator of its own, so "
            "the seed does not decide it, and its gradients may be wrong. Draw from "
            f"{GENERATOR} at each call"
        )
    if not ops.is_tensor(y) or not is_complex(y) or not _may_be_equal(y.shape, x.shape):
        got = _kind(y) if ops.is_tensor(y) else type(y).__name__
        is_for_grid = ops.is_tensor(y) and (len(x.shape), len(y.shape)) == (4, 5)
        hint = (
            ". It gets time samples, and a grid only with domain='frequency'" if is_for_grid else ""
        )
        raise ValueError(f"the impairment {name_of(part)} must give {_kind(x)}, got {got}{hint}")
    return with_shape(ops.cast(y, x.dtype), x.shape)


def _may_be_equal(first: Any, second: Any) -> bool:
    """Compare two shapes, of which a graph may have lost some sizes or even the rank."""
    if getattr(first, "rank", 0) is None:
        return True
    sizes = zip(first, second, strict=False)
    return len(first) == len(second) and all(a == b or None in (a, b) for a, b in sizes)


def _kind(x: Tensor) -> str:
    return f"{dtype_name(x.dtype)} {tuple(x.shape)}"
