"""Stores blocks with a batch's frames side by side, so that all loops over them take vectors.

Only the strides change. TensorFlow's module of this name says why that is fast.
"""

from typing import Any

import torch

from iqi_sionna._support.limits import LANES


def lane_axis(x: Any, frames: int | None = None) -> int | None:
    """Return the axis of `x` that goes into the lanes, counted from the back, or else `None`."""
    if frames is None:
        if x.dim() < 5 or x.shape[-2] > 2:
            return None
        frames = -5
    if x.device.type != "cpu" or x.shape[frames] % LANES:
        return None
    return frames % x.dim() - x.dim()


def to_lanes(x: Any, axis: int | None) -> Any:
    """Return a view of `x` with that axis last."""
    return x if axis is None else x.movedim(axis, -1)


def from_lanes(x: Any, axis: int | None) -> Any:
    """Undo `to_lanes`."""
    return x if axis is None else x.movedim(-1, axis)


def stored(x: Any) -> Any:
    """Return `x` in the order of its axes. Compiled code computes it once, and keeps it so."""
    return x.contiguous()


def stored_by_inductor(x: Any) -> Any:
    """Return `stored(x)` while Inductor traces. It would drop a mere copy, and choose the order."""
    from torch._inductor.inductor_prims import force_stride_order

    return force_stride_order(x, torch.empty(x.shape, device="meta").stride())
