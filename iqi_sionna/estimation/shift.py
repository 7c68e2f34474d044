"""A shift of the band behind the mixer, which moves the mirror's centre and the DC offset.

Shifts are in cycles per sample, and their phase is 0 at the first sample.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from iqi_sionna.estimation.circularity import Blocks, Read
from iqi_sionna.estimation.mixer_estimate import MixerEstimate


def carrier(shift: float, start: int, length: int) -> Any:
    """`exp(2j pi shift n)` over a stretch, in single precision."""
    coarse, fine = (
        np.exp(2j * np.pi * (shift * n % 1)).astype(np.complex64)
        for n in (np.arange(start, start + length, 256), np.arange(256))
    )
    return np.outer(coarse, fine).ravel()[:length]


def unshifted(read: Read, shift: float) -> Read:
    """The samples as they left the mixer."""
    return (lambda *stretch: read(*stretch) * carrier(-shift, *stretch)) if shift else read


def estimate_about(
    read: Read, count: int, shift: float, turns: float | None = None, blocks: Blocks | None = None
) -> MixerEstimate:
    """The mixer behind which the band was shifted. `blocks` are those of `read`."""
    blocks = None if shift else blocks
    return MixerEstimate(
        unshifted(read, shift), count, turns, blocks=blocks, is_shifted=bool(shift)
    )


def unless_refused(estimate: Callable[..., Any], *arguments: Any) -> Any:
    """An estimate, or `None` if the samples are too few, constant or as good as real."""
    with suppress(ValueError):
        return estimate(*arguments)
    return None
