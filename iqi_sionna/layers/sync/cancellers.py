"""Blind removal of what the RX mixer adds. It must come before the carrier offset is corrected.

The offset turns the signal before that mixer, so the DC offset does not turn, and the RX image
turns the other way.
"""

from keras import ops

from iqi_sionna._support.backend import Tensor, make_complex, materialize
from iqi_sionna.layers.core import rx_image, serializable
from iqi_sionna.layers.core.sample_layer import SampleLayer


class _Canceller(SampleLayer):
    """Keeps three sums for each antenna. A piece is corrected by the sums up to its own end."""

    def state_size(self, antennas: int) -> int:
        return 3 * antennas

    def sums(self, state: Tensor) -> Tensor:
        return ops.reshape(state, (-1, 1, state.shape[1] // 3, 3))

    def added(self, state: Tensor, *terms: Tensor) -> Tensor:
        new = ops.stack([ops.sum(term, axis=-1) for term in terms], axis=-1)
        return materialize(state + ops.reshape(new, (-1, state.shape[1])))


@serializable
class DCCanceller(_Canceller):
    """`y - mean(y)` on each antenna, with the mean over the stream so far.

    Args:
        return_state, stateful: to carry the mean over calls.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`.

    >>> import numpy as np
    >>> DCCanceller()(np.array([[[[1, 3]]]], "complex64")).numpy().real.ravel().tolist()
    [-1.0, 1.0]
    """

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        state = self.added(state, ops.real(x), ops.imag(x), ops.ones_like(ops.real(x)))
        real, imag, count = ops.split(self.sums(state), 3, axis=-1)
        return x - make_complex(real / count, imag / count), state


@serializable
class ImageCanceller(_Canceller):
    """`(y + gamma_r conj(y)) / (1 - |gamma_r|^2)`, which makes each antenna's signal circular.

    With `c = mean(y^2)` and `p = mean(|y|^2)` so far, `gamma_r = -c / (p + sqrt(p^2 - |c|^2))`.
    A TX image is not circular either, and biases this unless the carrier offset turns it.

    Args:
        return_state, stateful: to carry the means over calls.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`, without DC.

    >>> import numpy as np
    >>> tone = np.exp(2j * np.pi * np.arange(8) / 8).reshape(1, 1, 1, 8)
    >>> layer = ImageCanceller()
    >>> _, state = layer(tone + 0.25 * tone.conj(), return_state=True)
    >>> round(float(layer.gamma_r(state).numpy().real[0, 0]), 3)
    -0.25
    """

    def gamma_r(self, state: Tensor) -> Tensor:
        """The estimate in a state, complex `[batch, num_rx_ant]`."""
        return make_complex(*rx_image.gamma_r(self.sums(state)))[:, 0, :, 0]

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        real, imag = materialize(ops.real(x)), materialize(ops.imag(x))
        state = self.added(
            state, real * real - imag * imag, 2 * real * imag, real * real + imag * imag
        )
        a, b = map(materialize, rx_image.gamma_r(self.sums(state)))
        gain = 1 / (1 - a * a - b * b)
        mixed = (real + a * real + b * imag) * gain, (imag + b * real - a * imag) * gain
        return make_complex(*mixed), state
