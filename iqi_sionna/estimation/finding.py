"""A recording's mixer, found in its steps: a whole delay, a shift, and then the estimate."""

from typing import NamedTuple

from iqi_sionna.estimation.circularity import Read, read_blocks
from iqi_sionna.estimation.mixer_estimate import MixerEstimate
from iqi_sionna.estimation.shift import estimate_about
from iqi_sionna.estimation.shift_search import find_shift
from iqi_sionna.estimation.whole_delay import find_delay, undelayed


class Finding(NamedTuple):
    """`mixer` is that of the samples once `delay` and then `shift` are undone."""

    mixer: MixerEstimate
    delay: int
    shift: float


def find_mixer(read: Read, count: int, stated_shift: float | None) -> Finding:
    """Find the mixer in the `count` samples that `read(start, length)` gives."""
    blocks = read_blocks(read, count)
    delay = find_delay(read, blocks)
    if delay:
        read = undelayed(read, delay)
        blocks = read_blocks(read, count)
    shift = find_shift(read, blocks) if stated_shift is None else stated_shift
    return Finding(estimate_about(read, count, shift, blocks=blocks), delay, shift)
