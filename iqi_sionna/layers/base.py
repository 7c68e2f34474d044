"""What every layer shares: Sionna's precision, complex inputs and saving."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._backend import Tensor, constant, has_value
from iqi_sionna._checks import known_name
from iqi_sionna.layers.layout import BlockLayout

DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}
Shape = tuple[int | None, ...]

serializable = keras.saving.register_keras_serializable(package="iqi_sionna")


def resolve_precision(precision: str | None) -> str:
    """`single` or `double`; `None` stands for Sionna's global setting."""
    return known_name("precision", precision or config.precision, DTYPES)


class PhyLayer(keras.layers.Layer):
    """A Keras layer on complex signals. Subclasses record their arguments with `remember`."""

    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        precision = resolve_precision(precision)
        if "dtype" in kwargs:
            raise ValueError("set precision='single' or 'double' instead of dtype")
        super().__init__(dtype=DTYPES[precision][0], autocast=False, **kwargs)
        self.precision = precision
        self.rdtype, self.cdtype = DTYPES[precision]
        self._arguments: dict[str, Any] = {"precision": precision}

    @property
    def compute_dtype(self) -> str:
        # `Sequential` casts its input to this dtype, so a real one would drop the imaginary part.
        return self.cdtype

    @property
    def variable_dtype(self) -> str:
        # Any other dtype would switch on Keras's mixed precision. Weights name `rdtype` themselves.
        return self.cdtype

    def remember(self, **arguments: Any) -> None:
        """Record constructor arguments, as JSON values, for `get_config`."""
        self._arguments.update(arguments)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "trainable": self.trainable, **self._arguments}

    def build(self, input_shape: Shape) -> None:
        """Most layers have no weights."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras refuses Python numbers by position, and would round NumPy doubles.
        def as_tensor(x: Any) -> Any:
            if isinstance(x, int | float | complex | np.number | np.ndarray) and not isinstance(
                x, bool
            ):
                return constant(x, self.cdtype if np.iscomplexobj(x) else self.rdtype)
            return x

        tensors = {name: as_tensor(x) for name, x in kwargs.items()}
        return super().__call__(*map(as_tensor, args), **tensors)

    def shape_error(self, expected: str, shape: Sequence[int | None]) -> ValueError:
        """The error for an input of the wrong shape."""
        return ValueError(f"{type(self).__name__} expects {expected}, got shape {list(shape)}")


class GridLayer(PhyLayer):
    """A layer that works on the Alamouti blocks of a symmetric `ResourceGrid`."""

    def __init__(self, resource_grid: ResourceGrid, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.layout = BlockLayout.of(resource_grid)
        self.remember(resource_grid=self.layout.get_config())

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**{**config, "resource_grid": BlockLayout(**config["resource_grid"])})

    def check_received(self, shape: Shape) -> tuple[int, int]:
        """The numbers of RX antennas and blocks in a received grid of this shape."""
        size = self.layout.fft_size
        if len(shape) != 5 or shape[1] != 1 or shape[4] != size or not shape[2] or not shape[3]:
            raise self.shape_error(f"[batch, 1, num_rx_ant, num_ofdm_symbols, {size}]", shape)
        if shape[3] % 2:
            raise self.shape_error("an even number of OFDM symbols, two for each block", shape)
        return shape[2], shape[3] // 2

    def check_channel(self, shape: Shape, received: Shape) -> None:
        """Require Sionna's frequency response for a received grid; one symbol if static."""
        antennas, blocks = self.check_received(received)
        size = self.layout.fft_size
        if tuple(shape[1:]) not in {(1, antennas, 1, 2, n, size) for n in (1, 2 * blocks)}:
            expected = f"a channel [batch, 1, {antennas}, 1, 2, {2 * blocks} or 1, {size}]"
            raise self.shape_error(expected, shape)

    def noise_variance(self, no: Tensor | None) -> Tensor:
        """`no`, given as in Sionna up to `[batch, 1, num_rx_ant]`, as a real factor of blocks."""
        if no is None:
            raise ValueError(f"{type(self).__name__} needs the noise variance: call layer(y, no)")
        no = ops.cast(no, self.rdtype)
        shape = [*no.shape, 1, 1, 1, 1, 1]
        if len(no.shape) > 5 or (shape[1], shape[3], shape[4]) != (1, 1, 1):
            raise self.shape_error("no as a scalar, [batch] or [batch, 1, num_rx_ant]", no.shape)
        if has_value(no) and not np.all(np.isfinite(no) & (np.asarray(no) >= 0)):
            raise ValueError("no must be finite and not negative")
        return ops.reshape(no, (-1, shape[2], 1, 1, 1))
