"""The base of impairments."""

from iqi_sionna.backend.tensors import Tensor
from iqi_sionna.layers.core.sample_layer import SampleLayer


class Impairment(SampleLayer):
    """`y = distort(x)` on time samples. The domain `frequency` refuses it.

    A subclass gives `distort`, and records its arguments with `remember` so that it saves. Random
    numbers come from Sionna's generator, which has to be looked up at each call. One with a
    memory gives `state_size` and `advance` in place of `distort`, and can then run on a stream.

    Input and output: complex `[batch, 1, num_ant, num_time_samples]`.

    >>> import numpy as np
    >>> from keras import ops
    >>> class Limiter(Impairment):
    ...     def distort(self, x):
    ...         return x / ops.cast(ops.maximum(ops.abs(x), 1), x.dtype)
    >>> Limiter()(np.array([[[[0.5, 4j]]]])).numpy().ravel().tolist()
    [(0.5+0j), 1j]
    """

    def distort(self, x: Tensor) -> Tensor:
        """What the hardware makes of the samples `x`."""
        raise NotImplementedError

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return self.distort(x), state
