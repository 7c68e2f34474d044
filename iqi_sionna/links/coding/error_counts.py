"""Counts the errors in each frame of a batch."""

from keras import ops

from iqi_sionna.backend.tensors import Tensor


def count_errors(bits: Tensor, bits_hat: Tensor, blocks: int) -> Tensor:
    """Bit errors and block errors, `[2, frame]`."""
    wrong = ops.reshape(ops.not_equal(bits, bits_hat), [bits.shape[0], blocks, -1])
    by_block = ops.sum(ops.cast(wrong, "int32"), axis=2)
    return ops.sum(ops.stack([by_block, ops.minimum(by_block, 1)]), axis=2)
