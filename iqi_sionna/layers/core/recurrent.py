"""The driver of layers that carry state from block to block, after Keras's RNNs."""

from collections.abc import Callable
from typing import Any

import keras
from keras import ops
from sionna.phy.ofdm import ResourceGrid

from iqi_sionna.backend.tensors import Tensor, constant, differentiable, join_blocks
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import BitLayer, ConstellationLayer, GridLayer, Shape
from iqi_sionna.layers.core.overfit import overfit_of, set_overfit
from iqi_sionna.layers.core.psk import flatten_bits
from iqi_sionna.layers.core.state import StreamCall, pack, packed_size, unpack


class RecurrentLayer(GridLayer):
    """Owns the state; a subclass gives `fresh_state` and `advance`.

    Each call starts a new stream, unless `initial_state=` continues one or the layer is
    `stateful`. `return_state=True` returns `(output, state)`. Callers see the state as one real
    tensor `[batch, state_size]`; subclasses see it as a nest of tensors that have the batch first.
    """

    def __init__(
        self,
        resource_grid: ResourceGrid,
        *,
        return_state: bool = False,
        stateful: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(resource_grid, **kwargs)
        self.return_state, self.stateful = return_state, stateful
        self.remember(return_state=return_state, stateful=stateful)
        self._run = differentiable(self._run_stream)

    def fresh_state(self, block: Quaternion) -> Any:
        """Return the state before a stream, given zeros `[batch, antenna, 2, 2, subcarrier]`."""
        raise NotImplementedError

    def advance(
        self, blocks: Quaternion, index: Tensor, no: Tensor | None, state: Any
    ) -> tuple[Any, Any]:
        """Return the outputs for `blocks`, and the state after them.

        `blocks` is `[block, batch, antenna, 2, 2, subcarrier]`. `index` is each block's position
        in its stream, where 0 is the reference; it and `no` are real factors.
        """
        raise NotImplementedError

    def count_inputs(self, shape: Shape, streaming: bool) -> tuple[int, int]:
        """Return the numbers of antennas and blocks in an input of this shape, or refuse it."""
        return self.check_received(shape)

    def read(self, inputs: Tensor) -> Quaternion:
        """Return the input as blocks."""
        return self.layout.to_blocks(inputs)

    def write(self, outputs: Any) -> Tensor:
        """Turn what `advance` gave into the layer's output."""
        return self.layout.to_grid(outputs)

    def output_spec(self, shape: Shape, starts: bool | None) -> keras.KerasTensor:
        """Describe the output for this input shape. `starts` is `None` if only run time tells."""
        return keras.KerasTensor(shape, self.cdtype)

    def trim(self, output: Tensor, starts: Tensor) -> Tensor:
        """Drop what only the start of a stream has (`starts` is 1), or only its sequel (0)."""
        return output

    @property
    def needs_no(self) -> bool:
        """Tell whether calls must give the noise variance."""
        return False

    def build(self, input_shape: Shape) -> None:
        if self.stateful:
            self._antennas, _ = self.count_inputs(input_shape, streaming=True)
            self.add_state(input_shape[0], self._state_size(self._antennas))

    def call(
        self,
        inputs: Tensor,
        no: Tensor | None = None,
        initial_state: Tensor | None = None,
        return_state: bool = False,
    ) -> Any:
        call = StreamCall.of(self, initial_state, return_state)
        antennas = self._check(inputs.shape, call)
        no = self.noise_variance(no, inputs.shape[0], antennas) if self.needs_no else None
        state, starts = call.begin()
        output, state = self._program_for(inputs)(ops.cast(inputs, self.cdtype), no, state)
        call.keep(state)
        return call.result(self.trim(output, starts), state)

    def compute_output_spec(
        self,
        inputs: Tensor,
        no: Tensor | None = None,
        initial_state: Tensor | None = None,
        return_state: bool = False,
    ) -> Any:
        call = StreamCall.of(self, initial_state, return_state)
        antennas = self._check(inputs.shape, call)
        state = keras.KerasTensor((inputs.shape[0], self._state_size(antennas)), self.rdtype)
        return call.result(self.output_spec(inputs.shape, call.starts), state)

    def unpack_state(self, packed: Tensor, antennas: int) -> Any:
        """Return the nest of tensors behind a state that this layer returned."""
        return unpack(packed, self._template(antennas))

    def _program_for(self, inputs: Tensor) -> Callable[..., Any]:
        return self._run

    def _template(self, antennas: int) -> Any:
        shape = (1, antennas, 2, 2, self.layout.num_active)
        return self.fresh_state(Quaternion(ops.zeros(shape, self.rdtype)))

    def _state_size(self, antennas: int) -> int:
        return packed_size(self._template(antennas))

    def _check(self, shape: Shape, call: StreamCall) -> int:
        antennas, _ = self.count_inputs(tuple(shape), call.is_streaming)
        if call.given is not None:
            self.check_state(call.given, shape[0], self._state_size(antennas))
        return antennas

    def _run_stream(
        self, inputs: Tensor, no: Tensor | None, packed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        outputs, packed = self._advance_stream(self.read(inputs), no, packed)
        return self.write(outputs), packed

    def run_blocks(self, blocks: Quaternion, no: Tensor | None = None) -> Any:
        """Run `advance` on a whole stream. Links chain this, to spare the grids between."""
        no = self.noise_variance(no, *blocks.parts.shape[1:3]) if self.needs_no else None
        return self._advance_stream(blocks, no, None)[0]

    def _start_stream(self, blocks: Quaternion) -> tuple[Any, Tensor]:
        """Return the first state and each block's index, for a stream that starts with `blocks`."""
        index = ops.arange(blocks.parts.shape[0], dtype=self.rdtype)
        state = self.fresh_state(Quaternion(blocks.parts[0]).zeros())
        return state, ops.reshape(index, (-1, 1, 1, 1, 1, 1))

    def _advance_stream(
        self, blocks: Quaternion, no: Tensor | None, packed: Tensor | None
    ) -> tuple[Any, Tensor]:
        count, _, antennas, *_ = blocks.parts.shape
        state, index = self._start_stream(blocks)
        seen = ops.zeros_like(blocks.parts[0])[:, :1, :1, :1, :1]
        if packed is not None:
            seen = ops.reshape(packed[:, 0], (-1, 1, 1, 1, 1))
            state = keras.tree.map_structure(
                lambda kept, fresh: ops.where(
                    ops.reshape(seen > 0, (-1,) + (1,) * (len(kept.shape) - 1)), kept, fresh
                ),
                self.unpack_state(packed, antennas),
                state,
            )
        outputs, state = self.advance(blocks, seen + index, no, state)
        return outputs, pack(seen + constant(count, self.rdtype), state)


class Compensator(ConstellationLayer, RecurrentLayer):
    """The base of layers from a received grid to a cleaner one, which go before a detector.

    A subclass gives `fresh_state`, and an `advance` that returns blocks.

    Args:
        resource_grid: a symmetric Sionna grid.
        num_bits_per_symbol: 1 to 4; 2 by default. The layer then has `psk`, a `Psk`.

    Input and output: `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`.

    >>> from iqi_sionna.links import make_resource_grid
    >>> class KnownImage(Compensator):
    ...     def fresh_state(self, block):
    ...         return ()
    ...     def advance(self, blocks, index, no, state):
    ...         return blocks - blocks.bar() * 0.1, state
    >>> list(KnownImage(make_resource_grid(2))(ops.ones((3, 1, 1, 4, 64), "complex64")).shape)
    [3, 1, 1, 4, 64]
    """

    # The `DifferentialDetector` behind it divides its log-likelihoods by `1 + 2 overfit`, since a
    # compensator that has learnt from a block's own decision makes that decision fit too well.
    overfit = 0.0

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        outputs = super().__call__(*args, **kwargs)
        earlier = max(map(overfit_of, [*args, *kwargs.values()]))
        set_overfit(keras.tree.flatten(outputs)[0], self.overfit or earlier)
        return outputs


class Detector(BitLayer, RecurrentLayer):
    """The base of layers from a grid to bits or LLRs, with none for a stream's reference block.

    A subclass gives `fresh_state`, and an `advance` that returns
    `[block, batch, 1, 2, subcarrier, bit]` for every block that it is given. The manual builds one
    under "Write a detector".

    Args:
        resource_grid: a symmetric Sionna grid.
        num_bits_per_symbol: 1 to 4; 2 by default. The layer then has `psk`, a `Psk`.
        hard_out: whether to give bits. `advance` then gets `None` for `no`.

    Inputs: `y`, `[batch, 1, num_rx_ant, num_ofdm_symbols, fft_size]`, and `no`.

    Output: `[batch, n]`.

    >>> from iqi_sionna.links import make_resource_grid
    >>> class Slicer(Detector):
    ...     def fresh_state(self, block):
    ...         return ()
    ...     def advance(self, blocks, index, no, state):
    ...         return self.psk.hard_bits(blocks.sum_antennas()), state
    >>> slicer = Slicer(make_resource_grid(2), hard_out=True)
    >>> list(slicer(ops.ones((3, 1, 1, 4, 64), "complex64")).shape)
    [3, 248]
    """

    @property
    def needs_no(self) -> bool:
        return not self.hard_out

    def write(self, outputs: Tensor) -> Tensor:
        return flatten_bits(outputs)

    def _run_stream(
        self, inputs: Tensor, no: Tensor | None, packed: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        output, after = super()._run_stream(inputs, no, packed)
        if self.hard_out:
            output = self.with_nan_of(output, [inputs], packed)
        return output, after

    def trim(self, output: Tensor, starts: Tensor) -> Tensor:
        return output[:, starts * self._bits_per_block :]

    def output_spec(self, shape: Shape, starts: bool | None) -> keras.KerasTensor:
        _, blocks = self.check_received(shape)
        return self.bits_spec(shape[0], None if starts is None else blocks - int(starts))


def delayed(sequence: Quaternion, before: Quaternion) -> Quaternion:
    """Return each block's predecessor, `before` being that of the first."""
    return Quaternion(join_blocks(before.parts[None], sequence.parts[:-1]))


def last(sequence: Quaternion) -> Quaternion:
    """Return the last block of a sequence."""
    return Quaternion(sequence.parts[-1])
