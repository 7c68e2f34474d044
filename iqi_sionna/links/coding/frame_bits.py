"""From a frame's drawn bits to the encoder's blocks, and from LLRs back to the message."""

from typing import Any

from keras import ops

from iqi_sionna.backend.tensors import Tensor, each_block
from iqi_sionna.layers import AlamoutiEncoder, DifferentialAlamoutiEncoder
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import DTYPES
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.links.coding.frame_code import FrameCode
from iqi_sionna.spec.payload import Payload


class FrameBits:
    """The code, the mapper and the encoder of a `Payload`."""

    def __init__(self, payload: Payload) -> None:
        frame, pilots, precision = payload.frame, payload.pilots, payload.frame.precision
        self._dtype, self._hard_out = DTYPES[precision][0], payload.hard_out
        self._num_sent, self._num_counted = payload.num_sent, payload.num_counted
        self.code = payload.code and FrameCode(
            payload.num_counted, *payload.code, payload.hard_out, precision
        )
        self._alphabet, self._blocks = psk_or_qam(None, frame.modulation), len(payload.data_blocks)
        make: Any = DifferentialAlamoutiEncoder if payload.is_differential else AlamoutiEncoder
        options: dict[str, Any] = pilots.options if pilots else {}
        if payload.is_differential:
            options["reference"] = payload.reference
        self.encoder = make(frame.grid, precision=precision, **options)

    def message(self, drawn: Tensor) -> Tensor:
        """The counted information bits."""
        counted = ops.cast(drawn[:, -self._num_counted :], self._dtype)
        return self.code.message(counted) if self.code else counted

    def sent(self, drawn: Tensor) -> Tensor:
        """The bits of all data blocks. Those of the warm-up stay uncoded."""
        sent = drawn[:, -self._num_sent :]
        if not self.code:
            return sent
        coded = self.code.encode(sent[:, -self._num_counted :])
        return ops.concatenate([sent[:, : -self._num_counted], coded], axis=1)

    def encode(self, sent: Tensor) -> Quaternion:
        """The blocks of the frame that carries these bits."""
        width = self._alphabet.num_bits
        shape = [-1, self._blocks, 1, 2, self._num_sent // (2 * self._blocks * width), width]
        bits = ops.transpose(ops.reshape(sent, shape), (1, 0, 2, 3, 4, 5))
        data = each_block(lambda x: self._alphabet.symbols(ops.cast(x, self._dtype)), bits)
        return self.encoder.encode(data.materialize())

    def estimate(self, llrs: Tensor) -> Tensor:
        """The estimate of `message`, from the LLRs of the counted blocks."""
        if self.code:
            return self.code.decode(llrs)
        return ops.cast(llrs > 0, self._dtype) if self._hard_out else llrs
