"""Carries a compensator's `overfit` to the detector behind it.

It travels as an attribute of the cleaned grid, as Keras's masks do. So a shared detector serves
each grid rightly, and it makes no difference whether a model or plain code chains the layers.
"""

from iqi_sionna.backend.tensors import Tensor

_ATTRIBUTE = "_iqi_sionna_overfit"


def overfit_of(grid: Tensor) -> float:
    """Return the `overfit` of the compensator that has given this grid, or else 0."""
    return getattr(grid, _ATTRIBUTE, 0.0)


def set_overfit(grid: Tensor, overfit: float) -> None:
    """Note a compensator's `overfit` on its output."""
    if overfit and hasattr(grid, "__dict__"):
        setattr(grid, _ATTRIBUTE, overfit)
