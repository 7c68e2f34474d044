"""Migrates the shorter state that stored models of format 1 hold for `wl` and `pair`.

In place of `ImageSums` it has the band's sums alone, without their weight. In each function,
`template` is the layer's state for one example, in today's format.
"""

from typing import Any

from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core.state import pack, packed_size, unpack
from iqi_sionna.layers.steps.image_sums import LEAST_WEIGHT, ImageSums


def is_format_1(packed: Tensor, template: Any) -> bool:
    """Whether this packed state is one."""
    has_changed = isinstance(getattr(template, "image_sums", None), ImageSums)
    return has_changed and tuple(packed.shape[1:]) == (packed_size(_shortened(template)),)


def upgraded(packed: Tensor, template: Any) -> Tensor:
    """A state of either format, in today's."""
    if not is_format_1(packed, template):
        return packed
    old, pairs = unpack(packed, _shortened(template)), template.image_sums.pairs.real.shape[-1]
    sums = ImageSums.of(old.image_sums * LEAST_WEIGHT, pairs)
    return pack(packed[:, :1], old._replace(image_sums=sums))


def in_format_of(given: Tensor, packed: Tensor, template: Any) -> Tensor:
    """`packed` in the format of `given`, since a stored model feeds its state back in."""
    if not is_format_1(given, template):
        return packed
    return pack(packed[:, :1], _shortened(unpack(packed, template)))


def _shortened(state: Any) -> Any:
    return state._replace(image_sums=state.image_sums.band / LEAST_WEIGHT)
