"""Cuts a frame into stretches, whose scatter gives the error of an estimate from all of them."""

import numpy as np
from numpy.typing import NDArray

# More give a steadier error; fewer are each longer against the channel's fading.
STRETCHES = 8


def stretch_members(count: int) -> NDArray[np.float64]:
    """`[stretch, item]`: 1 where one of `count` items in a row lies in that stretch."""
    number = min(STRETCHES, count)
    return np.eye(number)[np.arange(count) * number // count].T
