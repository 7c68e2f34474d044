"""A signal that arrives later than the receiver expects it."""

from typing import Any

from keras import ops

from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core import Impairment, serializable
from iqi_sionna.layers.core.sample_layer import as_state, from_state
from iqi_sionna.spec.impairments import TIMING_OFFSET


@serializable
class TimingOffset(Impairment):
    """`y[i] = x[i - timing_offset]`, with zeros before the stream.

    The length stays, so pad the input to keep its last samples. A fraction of a sample is a path's
    delay, and belongs in the channel.

    Args:
        timing_offset: whole samples.
        return_state, stateful: to carry the last samples over calls.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`.

    >>> import numpy as np
    >>> TimingOffset(1)(np.array([[[[1, 2, 3]]]], "complex64")).numpy().real.ravel().tolist()
    [0.0, 1.0, 2.0]
    """

    def __init__(self, timing_offset: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.timing_offset = TIMING_OFFSET.check(timing_offset)
        self.remember(timing_offset=self.timing_offset)

    def state_size(self, antennas: int) -> int:
        return 2 * antennas * self.timing_offset

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        delay = self.timing_offset
        if not delay:
            return x, state
        joined = ops.concatenate([from_state(state, x.shape[2]), x], axis=-1)
        return joined[..., :-delay], as_state(joined[..., -delay:])
