"""Runs the phase tracker and a receiver over a burst's grid, piece by piece."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna.backend.tensors import Tensor, compiled, constant, to_numpy
from iqi_sionna.layers import PhaseTracker
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.recurrent import delayed
from iqi_sionna.links.custom.receiver import CustomReceiver
from iqi_sionna.links.pipeline.receiver_chain import build_layers
from iqi_sionna.recordings.bursts.burst import Burst
from iqi_sionna.recordings.bursts.demodulation import Demodulator
from iqi_sionna.recordings.files.recording import Progress, pieces
from iqi_sionna.spec.payload import Frame
from iqi_sionna.spec.receivers import Receiver

# Resource elements in a piece. More spend less time between pieces; fewer need less memory.
PIECE_ELEMENTS = 2**17
# A user's receiver takes the burst whole.
MAX_WHOLE_ELEMENTS = 2**24
# A smoother cannot stream, so each piece is a frame of its own, which starts with this many blocks
# of the piece before. More help a short last piece; fewer repeat less work.
SMOOTHER_OVERLAP = 16


class Decisions(NamedTuple):
    first_block: int
    # `[block, entry, subcarrier, bit]`, and the soft symbols behind them.
    bits: NDArray[Any]
    symbols: NDArray[Any]


class _PieceByPiece(NamedTuple):
    """A smoother, whose state is the end of the piece before."""

    smoother: Any

    def fresh_state(self, block: Quaternion) -> Tensor:
        return block.parts[None][:0]

    def metric(self, blocks: Quaternion, _: Tensor, before: Tensor) -> tuple[Quaternion, Tensor]:
        frame = ops.concatenate([before, blocks.parts], axis=0)
        metric = self.smoother.frame_metric(Quaternion(frame))
        return Quaternion(metric.parts[before.shape[0] :]), frame[-SMOOTHER_OVERLAP:]


def decisions(
    demodulator: Demodulator,
    burst: Burst,
    kind: Receiver,
    options: Mapping[str, Any],
    progress: Progress,
) -> Iterator[Decisions]:
    """For all recorded blocks. Those of the reference block mean nothing."""
    total, antennas = demodulator.num_blocks, len(demodulator.mixers)
    width = 2 * burst.fft_size * antennas
    fewest = 4 * SMOOTHER_OVERLAP if kind.is_smoother else 1
    size = total if kind.build else min(max(PIECE_ELEMENTS // width, fewest), total)
    if size * width > MAX_WHOLE_ELEMENTS:
        raise ValueError(
            f"a receiver of your own takes {MAX_WHOLE_ELEMENTS // width} blocks at most"
        )
    half, spacing = len(burst.offsets) // 2, burst.sample_rate / burst.fft_size
    layout = BlockLayout(2 * size, burst.fft_size, half, burst.cyclic_prefix, spacing)
    bits = burst.num_bits_per_symbol
    chain = build_layers(kind, Frame(layout, 0, burst.modulation), options, hard_out=True)
    custom = (
        CustomReceiver(chain.pop(), (1, antennas, 2 * size, burst.fft_size), "complex64")
        if kind.build
        else None
    )
    if kind.is_smoother:
        chain.append(_PieceByPiece(chain.pop()))
    chain.insert(0, PhaseTracker(layout, bits, precision="single"))

    @compiled
    def run(grid: Tensor, first: Tensor, states: list[Any]) -> tuple[Tensor, Tensor, list[Any]]:
        blocks, after = layout.to_blocks(grid), []
        index = first + ops.reshape(
            ops.arange(grid.shape[3] // 2, dtype="float32"), (-1, 1, 1, 1, 1, 1)
        )
        for layer, state in zip(chain, states, strict=True):
            if hasattr(layer, "metric"):
                blocks, state = layer.metric(blocks, index, state)
            else:
                blocks, state = layer.advance(blocks, index, None, state)
            after.append(state)
        if custom is None:
            return chain[0].psk.hard_bits(blocks)[:, 0, 0], blocks.pairs()[:, 0, 0], after
        llrs = custom(
            layout.to_grid(blocks), constant(1 - demodulator.prefix_correlation, "float32")
        )
        if tuple(llrs.shape) != (shape := (1, (size - 1) * 4 * half * bits)):
            raise ValueError(f"the receiver must give {list(shape)}, got {llrs.shape}")
        decided = ops.pad(ops.reshape(llrs, (size - 1, 2, 2 * half, bits)), [(1, 0), *[(0, 0)] * 3])
        products = (delayed(blocks, Quaternion(blocks.parts[0])).H @ blocks).sum_antennas()
        return decided, products.pairs()[:, 0, 0], after

    zeros = Quaternion(ops.zeros((1, antennas, 2, 2, 2 * half)))
    states = [layer.fresh_state(zeros) for layer in chain]
    for first, count in pieces(0, total, size, "Detecting", progress):
        # A smoother would carry the padding's silence back into the burst.
        padded = count if kind.is_smoother else size
        grid = np.zeros((1, 1, antennas, 2 * padded, burst.fft_size), np.complex64)
        grid[..., : 2 * count, :] = demodulator.grid(first, count)
        decided, symbols, states = run(
            constant(grid, "complex64"), constant(first, "float32"), states
        )
        yield Decisions(first, to_numpy(decided)[:count] > 0, to_numpy(symbols)[:count])
