"""I/Q imbalance at the transmitter and the receiver, and pre-distortion against it."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import ops
from scipy.fft import next_fast_len

from iqi_sionna._backend import Tensor, constant, fft, flip, ifft, make_complex, stored
from iqi_sionna.alamouti import Quaternion
from iqi_sionna.imbalance import MAX_FILTER_TAPS, Imbalance
from iqi_sionna.layers.base import PhyLayer, Shape, serializable
from iqi_sionna.layers.layout import BlockLayout

ImbalanceLike = Imbalance | str | Sequence[Imbalance | str] | None


def as_imbalances(imbalance: ImbalanceLike) -> tuple[Imbalance, ...]:
    """One imbalance for all antennas or one for each, from objects, preset names or `None`."""
    is_list = isinstance(imbalance, list | tuple)
    items: Any = imbalance if is_list else [imbalance or Imbalance()]
    if not items or not all(isinstance(item, Imbalance | str) for item in items):
        raise ValueError(
            "an imbalance must be an Imbalance, a preset's name, or a list with one for each "
            f"antenna, got {imbalance!r}. For dB and degrees use Imbalance.from_db"
        )
    return tuple(Imbalance.preset(item) if isinstance(item, str) else item for item in items)


def mirror_grid(x: Tensor) -> Tensor:
    """`X(-n)` on a centred grid."""
    if x.shape[-1] % 2:
        return flip(x, -1)
    return ops.concatenate([x[..., :1], flip(x[..., 1:], -1)], axis=-1)


class WidelyLinearLayer(PhyLayer):
    """`x -> alpha x + beta conj(x)` on time samples, `X -> alpha X + beta bar(X)` on a grid.

    Input and output: a grid `[batch, num_ends, num_ant, num_ofdm_symbols, fft_size]`, or samples
    `[batch, num_ends, num_ant, num_time_samples]`. The rank tells which.
    """

    num_antennas: int

    def mixer(self) -> tuple[Tensor, Tensor]:
        """`alpha` and `beta`, complex, one for each antenna or one for all."""
        raise NotImplementedError

    def filtered(self, x: Tensor) -> Tensor:
        """The signal as it reaches the mixer."""
        return x

    def response(self, fft_size: int) -> tuple[Tensor, Tensor]:
        """`alpha(n)` and `beta(n)` on a centred grid, `[antenna or 1, fft_size]`."""
        alpha, beta = (ops.repeat(gain[:, None], fft_size, axis=1) for gain in self.mixer())
        return alpha, beta

    def mix_blocks(self, blocks: Quaternion, layout: BlockLayout) -> Quaternion:
        """What `call` does to a grid, on the blocks of each antenna."""
        gains = (layout.active(gain)[:, None, None] for gain in self.response(layout.fft_size))
        alpha, beta = ((stored(ops.real(gain)), stored(ops.imag(gain))) for gain in gains)
        return (blocks.times_complex(*alpha) + blocks.bar().times_complex(*beta)).stored()

    def add_complex_weight(self, name: str, values: Sequence[complex]) -> keras.Variable:
        """A weight `[antenna, 2]`: Keras's optimisers only take real ones."""
        parts = np.stack([np.real(values), np.imag(values)], axis=-1)
        weight = self.add_weight(
            shape=parts.shape, initializer="zeros", dtype=self.rdtype, name=name
        )
        weight.assign(constant(parts, self.rdtype))
        return weight

    def call(self, inputs: Tensor) -> Tensor:
        self._check(inputs.shape)
        x = self.filtered(ops.cast(inputs, self.cdtype))
        shape = (-1,) + (1,) * (len(x.shape) - 3)
        alpha, beta = (ops.reshape(gain, shape) for gain in self.mixer())
        return alpha * x + beta * ops.conj(mirror_grid(x) if len(x.shape) == 5 else x)

    def compute_output_spec(self, inputs: Tensor) -> keras.KerasTensor:
        self._check(inputs.shape)
        return keras.KerasTensor(inputs.shape, self.cdtype)

    def _check(self, shape: Shape) -> None:
        if len(shape) not in (4, 5):
            raise self.shape_error(
                "a grid [batch, 1, num_ant, num_ofdm_symbols, fft_size] or time samples "
                "[batch, 1, num_ant, num_time_samples]",
                shape,
            )
        if self.num_antennas not in (1, shape[2]):
            raise self.shape_error(f"{self.num_antennas} antennas, one for each imbalance", shape)


def _complex(weight: keras.Variable) -> Tensor:
    return make_complex(weight[:, 0], weight[:, 1])


class IQImbalance(WidelyLinearLayer):
    """Applies an `Imbalance`. With `trainable=True`, its `alpha` and `beta` can be learnt."""

    def __init__(
        self, imbalance: ImbalanceLike = None, *, trainable: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self._initial = as_imbalances(imbalance)
        self.num_antennas = len(self._initial)
        self.is_selective = any(each.is_selective for each in self._initial)
        self.alpha = self.add_complex_weight("alpha", [each.alpha for each in self._initial])
        self.beta = self.add_complex_weight("beta", [each.beta for each in self._initial])
        self.trainable = trainable
        self.remember(imbalance=[each.get_config() for each in self._initial])

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**{**config, "imbalance": [*map(Imbalance.from_config, config["imbalance"])]})

    @property
    def imbalances(self) -> tuple[Imbalance, ...]:
        """What the weights hold now, for each antenna or one for all."""
        mixers = zip(*(gain.numpy() for gain in self.mixer()), self._initial, strict=True)
        return tuple(Imbalance(a, b, i.i_filter, i.q_filter, i.skew) for a, b, i in mixers)

    def mixer(self) -> tuple[Tensor, Tensor]:
        return _complex(self.alpha), _complex(self.beta)

    def response(self, fft_size: int) -> tuple[Tensor, Tensor]:
        direct, image = self._branches(np.fft.fftshift(np.fft.fftfreq(fft_size)))
        alpha, beta = (gain[:, None] for gain in self.mixer())
        return alpha * direct + beta * image, alpha * image + beta * direct

    def filtered(self, x: Tensor) -> Tensor:
        if not self.is_selective:
            return x
        length = x.shape[-1]
        if len(x.shape) == 5:
            direct, image = self._branches(np.fft.fftshift(np.fft.fftfreq(length)))
            return direct[:, None] * x + image[:, None] * ops.conj(mirror_grid(x))
        # A skew is a fractional delay, so filter by DFT, padded against wrapping round.
        size = next_fast_len(length + 2 * MAX_FILTER_TAPS)
        x = ops.pad(x, [(0, 0)] * 3 + [(0, size - length)])
        direct, image = self._branches(np.fft.fftfreq(size))
        return ifft(direct * fft(x) + image * fft(ops.conj(x)))[..., :length]

    def _branches(self, frequencies: Any) -> tuple[Tensor, Tensor]:
        gains = np.array([each.branch_response(frequencies) for each in self._initial])
        return constant(gains[:, 0], self.cdtype), constant(gains[:, 1], self.cdtype)


@serializable
class TxIQI(IQImbalance):
    """The transmitter's imbalance, `alpha x + beta conj(x)`. It goes before the channel.

    Input and output: a grid `[batch, num_tx, num_tx_ant, num_ofdm_symbols, fft_size]` or time
    samples `[batch, num_tx, num_tx_ant, num_time_samples]`.
    """


@serializable
class RxIQI(IQImbalance):
    """The receiver's imbalance, `alpha y + beta conj(y)`. It goes after the noise.

    Input and output: a grid `[batch, num_rx, num_rx_ant, num_ofdm_symbols, fft_size]` or time
    samples `[batch, num_rx, num_rx_ant, num_time_samples]`.
    """


@serializable
class PreDistorter(WidelyLinearLayer):
    """`(x - gamma_t conj(x)) / sqrt(1 + |gamma_t|^2)`, which keeps the power. It precedes `TxIQI`.

    `gamma_t` is one complex number or one for each antenna; `Imbalance.gamma_t` cancels the image
    exactly. With `trainable=True` it can be learnt. Shapes are those of `TxIQI`.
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
        """The coefficients now, as a NumPy array. Setting them does not recompile a link."""
        return _complex(self.gamma).numpy()

    @gamma_t.setter
    def gamma_t(self, gamma_t: complex | Sequence[complex]) -> None:
        values = np.broadcast_to(self._checked(gamma_t), self.num_antennas)
        self.gamma.assign(constant(np.stack([values.real, values.imag], -1), self.rdtype))

    def mixer(self) -> tuple[Tensor, Tensor]:
        real, imag = self.gamma[:, 0], self.gamma[:, 1]
        gain = ops.rsqrt(1 + real * real + imag * imag)
        return make_complex(gain, ops.zeros_like(gain)), make_complex(-gain * real, -gain * imag)

    @staticmethod
    def _checked(gamma_t: complex | Sequence[complex]) -> list[complex]:
        values = [complex(value) for value in np.ravel(gamma_t)]
        if not values or not all(abs(value) < 1 for value in values):
            raise ValueError(f"gamma_t must be finite with a modulus below 1, got {gamma_t!r}")
        return values
