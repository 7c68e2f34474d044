"""The base of impairments."""

import keras
from keras import ops

from iqi_sionna._backend import Tensor
from iqi_sionna.layers.core.base import PhyLayer


class Impairment(PhyLayer):
    """`y = distort(x)` on time samples. A link that has one runs in the time domain.

    A subclass gives `distort`, and records its arguments with `remember` so that it saves. Random
    numbers come from `sionna.phy.config.tf_rng`, which has to be looked up at each call.

    Input and output: complex `[batch, 1, num_ant, num_time_samples]`.

    >>> class Limiter(Impairment):
    ...     def distort(self, x):
    ...         return x / ops.cast(ops.maximum(ops.abs(x), 1), x.dtype)
    >>> Limiter()(ops.array([[[[0.5, 3j]]]], "complex64")).numpy().ravel().tolist()
    [(0.5+0j), 1j]
    """

    def distort(self, x: Tensor) -> Tensor:
        """What the hardware makes of the samples `x`."""
        raise NotImplementedError

    def call(self, inputs: Tensor) -> Tensor:
        self.compute_output_spec(inputs)
        return self.distort(ops.cast(inputs, self.cdtype))

    def compute_output_spec(self, inputs: Tensor) -> keras.KerasTensor:
        self.check_samples(inputs.shape)
        return keras.KerasTensor(inputs.shape, self.cdtype)
