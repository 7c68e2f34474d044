"""The differential Alamouti encoder.

Numbers in brackets are equations of the manual's "The system model".
"""

from typing import Any

import keras
import numpy as np
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna._support.checks import known_name
from iqi_sionna.backend.tensors import Tensor, constant, has_value, is_on_gpu, join_blocks, scan
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import Shape, serializable
from iqi_sionna.layers.core.recurrent import RecurrentLayer, delayed, last
from iqi_sionna.spec.payload import IDENTITY, REFERENCES


@serializable
class DifferentialAlamoutiEncoder(RecurrentLayer):
    """Sends a reference block `S_0`, then `S_k = S_(k-1) U_k` with `U_k = (u1, u2) / sqrt(2)`.

    This is (6) in the manual's "The system model", and equations 3 and 4 in the paper of Chen et
    al. Each `(a, b)` stands for the Alamouti matrix `[[a, b], [-conj(b), conj(a)]]` of (3), whose
    rows the two antennas send.

    Args:
        resource_grid: a symmetric Sionna grid, as from `make_resource_grid`.
        reference: `identity` is the paper's `S_0 = I`, an impulse in time. `low-peak` is a chirp
            over the subcarriers, which an amplifier does not clip. Our receivers take either.
        return_state, stateful: to carry a stream over calls, as in Keras's RNNs.
        precision: `single`, `double`, or `None` for Sionna's setting.

    Input: PSK symbols `[batch, num_symbols]`, in the order block, entry, subcarrier. A piece of a
    stream may hold any whole number of blocks.

    Output: the sent grid `[batch, 1, 2, num_ofdm_symbols, fft_size]`, with a total power of 1 on
    each active resource element. Only the start of a stream has the reference block.

    >>> from iqi_sionna.links import make_resource_grid
    >>> encoder = DifferentialAlamoutiEncoder(make_resource_grid(num_blocks=3))
    >>> x = encoder(np.ones((1, encoder.num_symbols), "complex64"))
    >>> x[0, 0, :, :2, 1].numpy().real  # the reference block of one subcarrier
    array([[1., 0.],
           [0., 1.]], dtype=float32)
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        reference: str = IDENTITY,
        return_state: bool = False,
        stateful: bool = False,
        precision: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            resource_grid,
            return_state=return_state,
            stateful=stateful,
            precision=precision,
            **kwargs,
        )
        self.reference = known_name("reference", reference, REFERENCES)
        self.remember(reference=self.reference)

    @property
    def num_symbols(self) -> int:
        """Return how many symbols fill the resource grid."""
        return (self.layout.num_blocks - 1) * 2 * self.layout.num_active

    def count_inputs(self, shape: Shape, streaming: bool) -> tuple[int, int]:
        per_block = 2 * self.layout.num_active
        length = shape[1] if len(shape) == 2 else None
        if not length or length % per_block or not (streaming or length == self.num_symbols):
            whole = f"a multiple of {per_block}" if streaming else self.num_symbols
            raise self.shape_error(f"symbols [batch, {whole}]", shape)
        return 1, length // per_block

    def call(  # type: ignore[override]
        self, inputs: Tensor, initial_state: Tensor | None = None, return_state: bool = False
    ) -> Tensor:
        if has_value(inputs):
            size = ops.abs(ops.cast(inputs, self.cdtype))
            if ops.any((size > 0) & (ops.abs(size - 1) > 0.01)):
                raise ValueError(
                    "differential Alamouti needs PSK symbols of modulus 1, which rules out QAM: "
                    "use Mapper(constellation=psk_constellation(num_bits_per_symbol))"
                )
        return super().call(inputs, None, initial_state, return_state)

    def read(self, inputs: Tensor) -> Quaternion:
        return self.layout.symbol_blocks(inputs)  # `U_k` of (6)

    def encode(self, data: Quaternion) -> Quaternion:
        """Return the blocks of a whole frame, from its blocks of symbols."""
        return self.run_blocks(data)

    def fresh_state(self, block: Quaternion) -> Quaternion:
        """Return `S_0` of (6). The state is always the latest block that was sent."""
        if self.reference == IDENTITY:
            return block.identity()
        # Both entries are the chirp, so that both antennas send in both symbols, as with data.
        phase = np.pi * self.layout.offsets**2 / (self.layout.num_active + 1)
        chirp = np.stack([np.cos(phase), np.sin(phase)]) / 2**0.5
        return Quaternion(block.parts + constant(chirp, self.rdtype))

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: Quaternion
    ) -> tuple[Quaternion, Quaternion]:
        def step(s_before: Quaternion, u: Quaternion) -> tuple[Quaternion, Quaternion]:
            s = _product(s_before, u)  # (6)
            return s, s

        if is_on_gpu():
            sent = _running_product(_joined(Quaternion(state.parts[None]), blocks))
            return sent, last(sent)
        final, sent = scan(step, state, blocks)
        return _joined(Quaternion(state.parts[None]), sent), final

    def write(self, outputs: Quaternion) -> Tensor:
        return self.layout.to_antennas(outputs)  # (3)

    def trim(self, output: Tensor, starts: Tensor) -> Tensor:
        return output[:, :, :, 2 * (1 - starts) :]

    def output_spec(self, shape: Shape, starts: bool | None) -> keras.KerasTensor:
        _, blocks = self.count_inputs(shape, streaming=True)
        symbols = None if starts is None else 2 * (blocks + int(starts))
        return keras.KerasTensor((shape[0], 1, 2, symbols, self.layout.fft_size), self.cdtype)


def _product(earlier: Quaternion, later: Quaternion) -> Quaternion:
    # One Newton step towards unit norm stops rounding errors from piling up.
    return ((earlier @ later) * (1.5 - 0.5 * earlier.norm2())).materialize()


def _joined(first: Quaternion, rest: Quaternion) -> Quaternion:
    return Quaternion(join_blocks(first.parts, rest.parts))


def _running_product(blocks: Quaternion) -> Quaternion:
    """Compute (6) for all `n` blocks in `2 log2(n)` steps, which suits a GPU."""
    # `ops.associative_scan` does the same, but XLA cannot compile it in Keras 3.16: it puts a
    # `tf.cond` around each interleaving, whose unused branch has shapes that do not fit.
    count, _, *shape = blocks.parts.shape
    if count == 1:
        return blocks
    parts = ops.concatenate([blocks.parts, blocks.parts[: count % 2]], axis=0)
    first, second = Quaternion(parts[::2]), Quaternion(parts[1::2])
    odd = _running_product(_product(first, second))
    even = _product(delayed(odd, Quaternion(blocks.parts[0]).identity()), first)
    both = ops.stack([even.parts, odd.parts], axis=1)
    return Quaternion(ops.reshape(both, (parts.shape[0], -1, *shape))[:count])
