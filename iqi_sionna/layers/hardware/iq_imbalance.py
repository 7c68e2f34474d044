"""I/Q imbalance at the transmitter and the receiver, and pre-distortion against it.

Numbers in brackets are equations of the manual's "The system model".
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np
from keras import ops

from iqi_sionna._support.generation import parts_may_have_changed
from iqi_sionna._support.run_time_values import value_of
from iqi_sionna.backend.tensors import (
    Tensor,
    constant,
    flip,
    is_in_users_graph,
    make_complex,
    to_numpy,
)
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import PhyLayer, Shape, serializable
from iqi_sionna.layers.core.complex_parts import Complex
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.sample_layer import StreamingLayer
from iqi_sionna.layers.hardware import branch_filters
from iqi_sionna.layers.hardware.mixer_spread import drawn_mixers, moved_mixers
from iqi_sionna.spec.imbalance import Imbalance
from iqi_sionna.spec.spread import POPULATION, Spread, SpreadLike, read_spread

ImbalanceLike = Imbalance | str | Sequence[Imbalance | str] | None


def _parts(weight: keras.Variable) -> tuple[Tensor, Tensor]:
    value = ops.convert_to_tensor(weight if is_in_users_graph() else value_of(weight))
    return value[:, 0], value[:, 1]


def _assign(weight: keras.Variable, values: Sequence[complex]) -> None:
    antennas = weight.shape[0]
    if len(values) not in (1, antennas):
        raise ValueError(
            f"this layer holds {antennas} values, one for each antenna: make a new one"
        )
    each = np.broadcast_to(values, antennas)
    weight.assign(constant(np.stack([each.real, each.imag], axis=-1), weight.dtype))


def as_imbalances(imbalance: ImbalanceLike) -> tuple[Imbalance, ...]:
    """Return one imbalance for all antennas or one for each, from objects, names or `None`."""
    is_list = isinstance(imbalance, list | tuple)
    items: Any = imbalance if is_list else [imbalance or Imbalance()]
    if not items or not all(isinstance(item, Imbalance | str) for item in items):
        raise ValueError(
            "an imbalance must be an Imbalance, a preset's name, or a list with one for each "
            f"antenna, got {imbalance!r}. For dB and degrees use Imbalance.from_db"
        )
    return tuple(Imbalance.preset(item) if isinstance(item, str) else item for item in items)


def mirror_grid(x: Tensor) -> Tensor:
    """Return `X(-n)` on a centred grid."""
    if x.shape[-1] % 2:
        return flip(x, -1)
    return ops.concatenate([x[..., :1], flip(x[..., 1:], -1)], axis=-1)


class WidelyLinearLayer(PhyLayer):
    """`x -> alpha x + beta conj(x)` on time samples, `X -> alpha X + beta bar(X)` on a grid.

    Input and output: a grid `[batch, num_ends, num_ant, num_ofdm_symbols, fft_size]`, or samples
    `[batch, num_ends, num_ant, num_time_samples]`. The rank tells which. Any other rank is taken
    as samples too, if the layer treats every sample alike.
    """

    num_antennas: int
    spread: Spread | None = None

    @property
    def is_selective(self) -> bool:
        """Tell whether the gains differ over the band."""
        return False

    def mixer(self) -> tuple[Tensor, Tensor]:
        """Return `alpha` and `beta`, complex, one for each antenna or one for all."""
        raise NotImplementedError

    def response(self, fft_size: int) -> tuple[Tensor, Tensor]:
        """Return `alpha(n)` and `beta(n)` on a centred grid, `[antenna or 1, fft_size]`."""
        alpha, beta = (ops.repeat(gain[:, None], fft_size, axis=1) for gain in self.mixer())
        return alpha, beta

    def frame_response(
        self, fft_size: int, batch_size: Tensor, antennas: int
    ) -> tuple[Tensor, Tensor]:
        """Return `response`, or with a spread a draw of it: `[batch, antenna, fft_size]`."""
        return self.response(fft_size)

    def for_blocks(
        self, layout: BlockLayout, batch_size: Tensor, antennas: int
    ) -> Callable[[Quaternion], Quaternion]:
        """Return a function that does to a frame's blocks what `call` does to its grid."""
        response = self.frame_response(layout.fft_size, batch_size, antennas)
        gains = (layout.active(gain)[..., None, None, :] for gain in response)
        alpha, beta = (Complex(ops.real(gain), ops.imag(gain)).materialize() for gain in gains)
        return lambda blocks: (alpha * blocks + beta * blocks.bar()).materialize()  # (2)

    def add_complex_weight(self, name: str, values: Sequence[complex]) -> keras.Variable:
        """Add a real weight `[antenna, 2]`, since Keras's optimisers take no complex ones."""
        weight = self.add_weight(
            shape=(len(values), 2), initializer="zeros", dtype=self.rdtype, name=name
        )
        _assign(weight, values)
        return weight

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if is_in_users_graph() and not getattr(self, "stateful", False):
            return self.call(*args, **kwargs)
        return super().__call__(*args, **kwargs)

    def call(self, inputs: Tensor) -> Tensor:
        self._check(inputs.shape)
        return self._mix(ops.cast(inputs, self.cdtype))

    def _mix(self, x: Tensor) -> Tensor:
        gains, shape = self.mixer(), {4: (-1, 1), 5: (-1, 1, 1)}.get(len(x.shape), ())
        if self.spread:
            # A mixer for each example, and for each end and antenna if the rank shows them.
            axes = ops.shape(x)[: 3 if shape else 1]
            gains = drawn_mixers(*gains, self.spread, axes)
            shape = (*axes, *[1] * (len(x.shape) - len(axes)))
        alpha, beta = (ops.reshape(gain, shape) for gain in gains)
        if len(x.shape) == 5:
            return alpha * x + beta * ops.conj(mirror_grid(x))  # (2)
        return alpha * x + beta * ops.conj(x)  # (1)

    def compute_output_spec(self, inputs: Tensor) -> keras.KerasTensor:
        self._check(inputs.shape)
        return keras.KerasTensor(inputs.shape, self.cdtype)

    def _check(self, shape: Shape) -> None:
        if len(shape) in (4, 5):
            if self.num_antennas not in (1, shape[2]):
                expected = f"{self.num_antennas} antennas, one for each imbalance"
                raise self.shape_error(expected, shape)
        elif self.spread and len(shape) < 2:
            raise self.shape_error("a batch axis and samples, as it has a spread", shape)
        elif self.is_selective or self.num_antennas > 1:
            reason = "branch filters or a skew" if self.is_selective else "a value for each antenna"
            raise self.shape_error(
                "a grid [batch, 1, num_ant, num_ofdm_symbols, fft_size] or time samples "
                f"[batch, 1, num_ant, num_time_samples], as it has {reason} and so must know "
                "the axes",
                shape,
            )


def _complex(weight: keras.Variable) -> Tensor:
    return make_complex(*_parts(weight))


class IQImbalance(StreamingLayer, WidelyLinearLayer):
    """Applies an `Imbalance`. With `trainable=True`, its `alpha` and `beta` can be learnt.

    Branch filters remember earlier samples. For a stream in pieces, carry that over as in the
    other layers: with `return_state` and `initial_state`, or `stateful`. A skew also looks ahead,
    so such a stream comes out `stream_delay` samples late.
    """

    def __init__(
        self,
        imbalance: ImbalanceLike = None,
        *,
        spread: SpreadLike = None,
        trainable: bool = False,
        return_state: bool = False,
        stateful: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            return_state=return_state, stateful=stateful, precision=precision, **kwargs
        )
        given = as_imbalances(imbalance)
        # Keras would turn a tuple into a container of its own.
        object.__setattr__(self, "spread", read_spread("spread", spread))
        if self.spread:
            self.spread.check_about("spread", given)
        self.remember(spread=list(self.spread) if self.spread else None)
        self.num_antennas = len(given)
        self.alpha = self.add_complex_weight("alpha", [each.alpha for each in given])
        self.beta = self.add_complex_weight("beta", [each.beta for each in given])
        self.trainable = trainable
        self._describe(given)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**{**config, "imbalance": [*map(Imbalance.from_config, config["imbalance"])]})

    @property
    def imbalances(self) -> tuple[Imbalance, ...]:
        """Return what the weights hold now, for each antenna or one for all."""
        mixers = zip(*(to_numpy(gain) for gain in self.mixer()), self._initial, strict=True)
        return tuple(replace(initial, alpha=a, beta=b) for a, b, initial in mixers)

    @property
    def imbalance(self) -> Imbalance | tuple[Imbalance, ...]:
        """Return the same in the form of the argument. Setting it sets weights and filters."""
        return self.imbalances if self.num_antennas > 1 else self.imbalances[0]

    @imbalance.setter
    def imbalance(self, imbalance: ImbalanceLike) -> None:
        given = as_imbalances(imbalance)
        if self.spread:
            self.spread.check_about("spread", given)
        _assign(self.alpha, [each.alpha for each in given])
        _assign(self.beta, [each.beta for each in given])
        taps = self._taps
        self._describe(given * (self.num_antennas // len(given)))
        # Unlike the weights, the filters are constants of compiled code.
        if not np.array_equal(taps, self._taps):
            self.is_altered = True
            parts_may_have_changed()

    @property
    def is_selective(self) -> bool:
        return any(each.is_selective for each in self._initial)

    @property
    def stream_delay(self) -> int:
        """Return the number of samples by which a stream in pieces comes out late."""
        return branch_filters.stream_delay(self._initial)

    def _describe(self, mixers: tuple[Imbalance, ...]) -> None:
        self._initial, self._taps = mixers, branch_filters.stream_taps(mixers)
        self.remember(imbalance=[each.get_config() for each in mixers])

    def mixer(self) -> tuple[Tensor, Tensor]:
        return _complex(self.alpha), _complex(self.beta)

    def response(self, fft_size: int) -> tuple[Tensor, Tensor]:
        return self._with_branches(self.mixer(), fft_size)

    def frame_response(
        self, fft_size: int, batch_size: Tensor, antennas: int
    ) -> tuple[Tensor, Tensor]:
        if not self.spread:
            return self.response(fft_size)
        gains = drawn_mixers(*self.mixer(), self.spread, (batch_size, antennas))
        return self._with_branches(gains, fft_size)

    def power_gain(self, layout: BlockLayout, before: WidelyLinearLayer | None = None) -> Tensor:
        """Return its mean gain in power on the active subcarriers, with a layer `before` it."""
        gains, weights = self.mixer(), constant(1.0, self.rdtype)
        if self.spread:
            errors = constant(np.transpose(list(POPULATION))[..., None], self.rdtype)
            gains = moved_mixers(*gains, self.spread, errors)
            weights = constant(list(POPULATION.values()), self.rdtype)
        alpha, beta = self._with_branches(gains, layout.fft_size)
        if before is not None:
            direct, image = before.response(layout.fft_size)
            alpha, beta = (
                alpha * direct + beta * ops.conj(mirror_grid(image)),
                alpha * image + beta * ops.conj(mirror_grid(direct)),
            )
        power = layout.active(ops.real(alpha * ops.conj(alpha) + beta * ops.conj(beta)))
        return ops.sum(weights * ops.mean(power, axis=(-2, -1)))

    def _with_branches(self, gains: tuple[Tensor, Tensor], fft_size: int) -> tuple[Tensor, Tensor]:
        direct, image = self._branches(np.fft.fftshift(np.fft.fftfreq(fft_size)))
        alpha, beta = (gain[..., None] for gain in gains)
        return alpha * direct + beta * image, alpha * image + beta * direct

    def state_shape(self, shape: Any) -> tuple[int | None, int]:
        self._check(shape)
        if len(shape) == 4 and self.is_selective:
            return shape[0], 2 * shape[1] * shape[2] * (self._taps.shape[-1] - 1)
        # A scalar or a vector of samples is one example.
        return shape[0] if len(shape) > 1 else 1, 0

    def whole(self, x: Tensor, state: Tensor) -> Tensor:
        return self._mix(self._filtered(x))

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if self.spread:
            raise ValueError("a spread draws new mixers at each call, so it cannot carry a stream")
        if not state.shape[1]:
            return self.whole(x, state), state
        x, state = branch_filters.filter_piece(x, self._taps, state)
        return self._mix(x), state

    def _filtered(self, x: Tensor) -> Tensor:
        if not self.is_selective:
            return x
        if len(x.shape) == 4:
            return branch_filters.filter_burst(x, self._branches)
        direct, image = self._branches(np.fft.fftshift(np.fft.fftfreq(x.shape[-1])))
        return direct[:, None] * x + image[:, None] * ops.conj(mirror_grid(x))

    def _branches(self, frequencies: Any) -> tuple[Tensor, Tensor]:
        gains = np.array([each.branch_response(frequencies) for each in self._initial])
        return constant(gains[:, 0], self.cdtype), constant(gains[:, 1], self.cdtype)


@serializable
class TxIQI(IQImbalance):
    """The transmitter's imbalance, `alpha x + beta conj(x)`. It goes before the channel.

    This is (1) in the manual's "The system model", and equation 9 in the paper of Chen et al. On a
    grid it is (2): `alpha X(n) + beta conj(X(-n))`, for the subcarrier `n` from the centre.

    Args:
        imbalance: an `Imbalance`, a preset's name, or a list with one for each antenna.
        spread: `(dB, degrees)`, the standard deviations of Gaussian errors about it, which each
            call draws for each example and antenna. `"paper"` as a third entry is that convention.
        trainable: whether `alpha` and `beta` can be learnt.
        return_state, stateful: to carry the branch filters' memory over calls on time samples.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input and output: a grid `[batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]` or time
    samples `[batch, num_tx, num_tx_ant, num_time_samples]`. With one imbalance and no branch
    filters or skew, a tensor of any other rank, such as `[batch, n]`, is taken as time samples.

    >>> tone = np.zeros((1, 1, 2, 1, 8), "complex64")
    >>> tone[..., 5] = 1
    >>> x = TxIQI(Imbalance.from_irr(20))(tone)
    >>> round(float(abs(x[0, 0, 0, 0, 3] / x[0, 0, 0, 0, 5])), 3)  # its image, on the mirror
    0.1
    """


@serializable
class RxIQI(IQImbalance):
    """The receiver's imbalance, `alpha y + beta conj(y)`. It goes after the noise.

    This is (1) in the manual's "The system model", and equation 9 in the paper of Chen et al. On a
    grid it is (2): `alpha Y(n) + beta conj(Y(-n))`, for the subcarrier `n` from the centre.

    Args:
        imbalance: an `Imbalance`, a preset's name, or a list with one for each antenna.
        spread: `(dB, degrees)`, the standard deviations of Gaussian errors about it, which each
            call draws for each example and antenna. `"paper"` as a third entry is that convention.
        trainable: whether `alpha` and `beta` can be learnt.
        return_state, stateful: to carry the branch filters' memory over calls on time samples.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input and output: a grid `[batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]` or time
    samples `[batch, num_rx, num_rx_ant, num_time_samples]`; or any other rank, as for `TxIQI`.

    >>> RxIQI(Imbalance(alpha=1, beta=0.25))(np.array([[1, 1j]], "complex64")).numpy().tolist()
    [[(1.25+0j), 0.75j]]
    """


@serializable
class PreDistorter(WidelyLinearLayer):
    """`(x - gamma_t conj(x)) / sqrt(1 + |gamma_t|^2)`, which keeps the power. It precedes `TxIQI`.

    Args:
        gamma_t: one complex number, or one for each antenna. `Imbalance.gamma_t` cancels the image.
        trainable: whether it can be learnt.

    Input and output: a grid, or time samples of any other rank, as for `TxIQI`.

    >>> mixer = Imbalance(alpha=1, beta=0.25)
    >>> x = TxIQI(mixer)(PreDistorter(mixer.gamma_t)(np.array([1, 1j], "complex64")))
    >>> [round(size, 3) for size in np.abs(x).tolist()]
    [0.91, 0.91]
    """

    def __init__(
        self, gamma_t: complex | Sequence[complex] = 0j, *, trainable: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        values = self._checked(gamma_t)
        self.num_antennas = len(values)
        self.gamma = self.add_complex_weight("gamma", values)
        self.trainable = trainable
        self.remember(gamma_t=[[value.real, value.imag] for value in values])

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**{**config, "gamma_t": [complex(*parts) for parts in config["gamma_t"]]})

    @property
    def gamma_t(self) -> Any:
        """Return the coefficients as a NumPy array. Setting them does not recompile a link."""
        return to_numpy(_complex(self.gamma))

    @gamma_t.setter
    def gamma_t(self, gamma_t: complex | Sequence[complex]) -> None:
        _assign(self.gamma, self._checked(gamma_t))

    def mixer(self) -> tuple[Tensor, Tensor]:
        real, imag = _parts(self.gamma)
        gain = ops.rsqrt(1 + real * real + imag * imag)
        return make_complex(gain, ops.zeros_like(gain)), make_complex(-gain * real, -gain * imag)

    @staticmethod
    def _checked(gamma_t: complex | Sequence[complex]) -> list[complex]:
        values = [complex(value) for value in np.ravel(gamma_t)]
        if not values or not all(abs(value) < 1 for value in values):
            raise ValueError(f"gamma_t must be finite with a modulus below 1, got {gamma_t!r}")
        return values
