"""What every layer shares: Sionna's precision, complex inputs and saving."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import keras
import numpy as np
from keras import ops
from sionna.phy import config
from sionna.phy.mapping import Constellation
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import known_name
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import DTYPES as DTYPES
from iqi_sionna.backend.tensors import (
    NativeLayer,
    Tensor,
    constant,
    eagerly,
    has_value,
    is_complex,
    on_device_of,
    to_numpy,
)
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.psk import GivenConstellation, Psk

Shape = tuple[int | None, ...]

Class = TypeVar("Class", bound=type)
_called: ContextVar[list[Any] | None] = ContextVar("called", default=None)


def serializable(cls: Class) -> Class:
    """Let `.keras` files name the class `cls`, whichever module it is in.

    >>> @serializable
    ... class Idle(PhyLayer):
    ...     pass
    >>> keras.saving.get_registered_name(Idle)
    'iqi_sionna>Idle'
    """
    return keras.saving.register_keras_serializable(package="iqi_sionna")(cls)


def resolve_precision(precision: str | None) -> str:
    """Return `single` or `double`. `None` stands for Sionna's global setting."""
    return known_name("precision", precision or config.precision, DTYPES)


def layer_class(reference: str) -> Any:
    """Return the class that a table names as `folder.file:Class`."""
    return pkgutil.resolve_name(f"iqi_sionna.layers.{reference}")


def warn_of_late_setting(owner: object, name: str) -> None:
    """Warn that compiled code, and whatever was derived from a setting, keep its old value."""
    kind = type(owner).__name__
    warn(f"{name} was changed after this {kind} was made, which may have no effect: make a new one")


@contextmanager
def layers_called() -> Iterator[list[Any]]:
    """Collect each `PhyLayer` that is called within, even inside a user's function."""
    layers: list[Any] = []
    token = _called.set(layers)
    try:
        yield layers
    finally:
        _called.reset(token)


def called_so_far() -> list[Any]:
    """Return what the innermost `layers_called` has collected, or nothing outside of one."""
    return _called.get() or []


def _noting_its_end(constructor: Callable[..., None]) -> Callable[..., None]:
    """Wrap a constructor so that the layer knows when its outermost one has returned."""

    @functools.wraps(constructor)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        constructor(self, *args, **kwargs)
        if type(self).__init__ is construct:
            self._is_made = True

    # Keras reads the arguments in a way that does not follow `wraps`.
    construct.__signature__ = inspect.signature(constructor)  # type: ignore[attr-defined]
    return construct


def _built_in_settings(kind: type) -> set[str]:
    """Return the arguments of this package's constructors among the bases of `kind`."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("iqi_sionna.layers.")]
    constructors = [vars(base)["__init__"] for base in ours if "__init__" in vars(base)]
    return {name for each in constructors for name in inspect.signature(each).parameters}


class PhyLayer(NativeLayer, keras.layers.Layer):
    """A Keras layer on complex signals. Subclasses record their arguments with `remember`.

    Once a layer is made, the arguments of this package's constructors are read-only, unless a
    property gives them a setter.
    """

    # Whether it has been changed in a way that its compiled code or its config may lack.
    is_altered = False
    _is_made = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = _noting_its_end(cls.__init__)  # type: ignore[method-assign]

    @_noting_its_end
    def __init__(self, *, precision: str | None = None, **kwargs: Any) -> None:
        precision = resolve_precision(precision)
        if "dtype" in kwargs:
            raise ValueError("set precision='single' or 'double' instead of dtype")
        super().__init__(dtype=DTYPES[precision][0], autocast=False, **kwargs)
        self.precision = precision
        self.rdtype, self.cdtype = DTYPES[precision]
        self._arguments: dict[str, Any] = {"precision": precision}
        self.show_weights()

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

    def __setattr__(self, name: str, value: Any) -> None:
        is_property = isinstance(getattr(type(self), name, None), property)
        # Keras sets `built` at the first call.
        if not (name.startswith("_") or name == "built" or is_property):
            self._note_change(name, value)
        super().__setattr__(name, value)

    def _note_change(self, name: str, value: Any) -> None:
        if self._is_made:
            if name in _built_in_settings(type(self)):
                raise AttributeError(
                    f"{name} cannot be changed after this {type(self).__name__} was made: "
                    f"make a new one with that {name}"
                )
            super().__setattr__("is_altered", True)
        # A subclass may change an argument of its own. Its constructor may also remember one first,
        # and then make it an attribute, which is no change.
        if name in vars(self).get("_arguments", ()) and (self._is_made or name in vars(self)):
            warn_of_late_setting(self, name)
            if name in vars(self) and isinstance(value, int | float | str):
                self.remember(**{name: value})

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "trainable": self.trainable, **self._arguments}

    def build(self, input_shape: Shape) -> None:
        """Do nothing, as most layers have no weights."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Keras refuses Python numbers by position, and would round NumPy doubles.
        def as_tensor(x: Any) -> Any:
            is_numeric = isinstance(x, int | float | complex | np.number | np.ndarray)
            if is_numeric and not isinstance(x, bool):
                return constant(x, self.cdtype if np.iscomplexobj(x) else self.rdtype)
            return x

        called = _called.get()
        if called is not None:
            called.append(self)
        self._check_symbolic_signals(args, kwargs)
        with on_device_of(*args, *kwargs.values()):
            tensors = {name: as_tensor(x) for name, x in kwargs.items()}
            return super().__call__(*map(as_tensor, args), **tensors)

    def _check_symbolic_signals(self, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        """Warn of a real `Input`, which is the default, since a model casts its input to that."""
        if not any(map(keras.backend.is_keras_tensor, [*args, *kwargs.values()])):
            return
        named = dict(zip(inspect.signature(self.call).parameters, args, strict=False)) | kwargs
        for name, x in named.items():
            is_signal = keras.backend.is_keras_tensor(x) and name not in ("no", "initial_state")
            if is_signal and not is_complex(x):
                warn(
                    f"{type(self).__name__} gets {name} as {x.dtype}, so a complex signal would "
                    f"lose its imaginary part: use keras.Input(..., dtype={self.cdtype!r})"
                )

    def add_state(self, batch_size: int | None, size: int) -> None:
        """Add the weight `state`, in which all zeros stand for a stream that has not begun."""
        if batch_size is None:
            raise ValueError("stateful=True needs a fixed batch size: use Input(batch_shape=...)")
        with eagerly():
            weight = self.add_weight(
                shape=(batch_size, size),
                initializer="zeros",
                dtype=self.rdtype,
                trainable=False,
                name="state",
            )
        # Building a layer does not alter it.
        super().__setattr__("state", weight)

    def reset_state(self) -> None:
        """Make the next call of a `stateful` layer start a new stream."""
        if hasattr(self, "state"):
            self.state.assign(ops.zeros_like(self.state))

    def check_state(self, state: Tensor | None, batch_size: int | None, size: int) -> None:
        """Require a state `[batch_size, size]`, if there is one."""
        if state is None:
            return
        batches = {batch_size, state.shape[0]} - {None} if len(state.shape) == 2 else set()
        if tuple(state.shape[1:]) != (size,) or len(batches) > 1:
            raise self.shape_error(f"a state [{batch_size}, {size}] for this input", state.shape)

    def shape_error(self, expected: str, shape: Sequence[int | None]) -> ValueError:
        """Return the error for an input of the wrong shape."""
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
        """Return the numbers of RX antennas and blocks in a received grid of this shape."""
        size = self.layout.fft_size
        if len(shape) == 5 and None in shape[2:4]:
            raise self.shape_error("known numbers of RX antennas and OFDM symbols", shape)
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

    def noise_variance(self, no: Tensor | None, batch_size: int | None, antennas: int) -> Tensor:
        """Turn `no`, given as in Sionna up to `[batch, 1, num_rx_ant]`, into a factor of blocks."""
        if no is None:
            raise ValueError(f"{type(self).__name__} needs the noise variance: call layer(y, no)")
        no = ops.cast(no, self.rdtype)
        shape = [*no.shape, 1, 1, 1, 1, 1]
        fits = batch_size is None or shape[0] in (None, 1, batch_size)
        fits = fits and shape[2] in (1, antennas) and shape[1] == shape[3] == shape[4] == 1
        if len(no.shape) > 5 or not fits:
            batch = batch_size or "batch"
            expected = f"no as a scalar, [{batch}] or [{batch}, 1, {antennas}]"
            raise self.shape_error(expected, no.shape)
        if has_value(no):
            values = to_numpy(no)
            if not np.all(np.isfinite(values) & (values >= 0)):
                raise ValueError("no must be finite and not negative")
        return ops.reshape(no, (-1, shape[2], 1, 1, 1))


class ConstellationLayer(GridLayer):
    """A part of a receiver, which knows the constellation as `self.psk`."""

    # Makes `self.psk`, which a coherent subclass lets be QAM.
    alphabet: Any = Psk

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        constellation: Constellation | str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        self.psk = type(self).alphabet(num_bits_per_symbol, constellation)
        self.remember(**self.psk.arguments)
        self._given = GivenConstellation(num_bits_per_symbol, constellation)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self._given.warn_if_changed(self)
        return super().__call__(*args, **kwargs)


class BitLayer(ConstellationLayer):
    """The end of a receiver, which gives LLRs, or bits with `hard_out`."""

    def __init__(
        self,
        resource_grid: ResourceGrid,
        num_bits_per_symbol: int | None = None,
        *,
        hard_out: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, num_bits_per_symbol, **kwargs)
        self.hard_out = hard_out
        self.remember(hard_out=hard_out)
        self._bits_per_block = 2 * self.layout.num_active * self.psk.num_bits

    def with_nan_of(self, bits: Tensor, grids: Sequence[Tensor], other: Tensor | None) -> Tensor:
        """Return `bits`, with NaN for each frame whose inputs hold NaN or infinity.

        A decision is a comparison, which would turn those into plausible bits. Of the complex
        `grids`, only the active subcarriers count. `other` is real. All have the batch first.
        """
        # A sum is finite only if its terms are, and is quicker than a test of each.
        columns = [self.layout.active(ops.sum(grid, axis=-2)) for grid in grids]
        inputs = [ops.real(x) + ops.imag(x) for x in columns]
        if other is not None:
            inputs.append(other)
        total = sum(ops.sum(x, axis=tuple(range(1, len(x.shape)))) for x in inputs)
        return ops.where(ops.isfinite(total)[:, None], ops.cast(bits, self.rdtype), np.nan)

    def bits_spec(self, batch_size: int | None, blocks: int | None) -> keras.KerasTensor:
        """Describe the output for this many data blocks, which is `None` if only run time tells."""
        length = None if blocks is None else blocks * self._bits_per_block
        return keras.KerasTensor((batch_size, length), self.rdtype)
