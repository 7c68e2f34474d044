"""Blind removal of what the RX mixer adds. It must come before the carrier offset is corrected.

The offset turns the signal before that mixer, so the DC offset does not turn, and the RX image
turns the other way.
"""

from typing import Any

import numpy as np
from keras import ops

from iqi_sionna.backend.tensors import Tensor, make_complex, materialize
from iqi_sionna.estimation import wideband
from iqi_sionna.layers.core import serializable
from iqi_sionna.layers.core.sample_layer import SampleLayer, as_state, from_state
from iqi_sionna.layers.steps import rx_image
from iqi_sionna.layers.sync import wideband_image
from iqi_sionna.layers.sync.wideband_image import DELAY, HOP, SIZE, coefficients_of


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

    With `wideband`, `gamma_r` varies over the band, and is fitted to the short spectra so far as in
    `recordings.measure`. Its filter looks ahead, so a stream in pieces comes out `stream_delay`
    samples late. A signal that is given whole is not delayed.

    Args:
        wideband: whether to cancel the image of a mixer with skew or unequal filters too.
        return_state, stateful: to carry the means over calls.

    Input and output: `[batch, 1, num_rx_ant, num_time_samples]`, without DC.

    >>> import numpy as np
    >>> tone = np.exp(2j * np.pi * np.arange(8) / 8).reshape(1, 1, 1, 8)
    >>> layer = ImageCanceller()
    >>> _, state = layer(tone + 0.25 * tone.conj(), return_state=True)
    >>> round(float(layer.gamma_r(state).numpy().real[0, 0]), 3)
    -0.25
    """

    def __init__(self, *, wideband: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.wideband, self.stream_delay = wideband, DELAY if wideband else 0
        self.remember(wideband=wideband)

    def state_size(self, antennas: int) -> int:
        # The last samples, then the sums of each mirror pair.
        return antennas * (2 * SIZE + 5 * HOP) if self.wideband else super().state_size(antennas)

    def gamma_r(self, state: Tensor) -> Tensor:
        """Return the estimate in a state, complex `[batch, num_rx_ant]`.

        With `wideband`, a last axis holds 256 frequencies from -0.5 cycles per sample up.
        """
        if self.wideband:
            coefficients = coefficients_of(self._split(state)[1])[:, 0]
            frequencies = np.fft.fftshift(np.fft.fftfreq(SIZE))
            return make_complex(*wideband_image.gamma_r(coefficients, frequencies, self.rdtype))
        return make_complex(*rx_image.gamma_r(self.sums(state)))[:, 0, :, 0]

    def whole(self, x: Tensor, state: Tensor) -> Tensor:
        if not self.wideband:
            return super().whole(x, state)
        return wideband_image.without_image(x, coefficients_of(self._taken_in(x, state)[1]))

    def advance(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        if self.wideband:
            joined, sums = self._taken_in(x, state)
            kept = as_state(joined[..., -SIZE:]), ops.reshape(sums, (-1, 5 * HOP * x.shape[2]))
            output = wideband_image.filtered(joined, coefficients_of(sums))
            return output[..., SIZE:], ops.concatenate(kept, axis=1)
        real, imag = materialize(ops.real(x)), materialize(ops.imag(x))
        state = self.added(
            state, real * real - imag * imag, 2 * real * imag, real * real + imag * imag
        )
        a, b = map(materialize, rx_image.gamma_r(self.sums(state)))
        gain = 1 / (1 - a * a - b * b)
        mixed = (real + a * real + b * imag) * gain, (imag + b * real - a * imag) * gain
        return make_complex(*mixed), state

    def _split(self, state: Tensor) -> tuple[Tensor, Tensor]:
        antennas = state.shape[1] // self.state_size(1)
        samples, sums = state[:, : 2 * SIZE * antennas], state[:, 2 * SIZE * antennas :]
        return from_state(samples, antennas), ops.reshape(sums, (-1, 1, antennas, 5, HOP))

    def _taken_in(self, x: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last samples followed by `x`, and the sums with those of `x`."""
        before, sums = self._split(state)
        joined, count = ops.concatenate([before, x], axis=-1), -(-x.shape[-1] // HOP)
        added = wideband.pair_sums(wideband_image.short_spectra(joined, count), ops)
        # The frames of short pieces overlap more, and so are worth less.
        return joined, sums + x.shape[-1] / (count * HOP) * ops.stack(added, axis=-2)
