"""From a frame's drawn bits to the encoder's blocks, and from LLRs back to the message."""

from typing import Any

import numpy as np
import tensorflow as tf
from sionna.phy.mapping import Mapper

from iqi_sionna.backend.tensors import Tensor, materialize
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
        constellation = psk_or_qam(None, frame.modulation).constellation(precision)
        self.mapper = Mapper(constellation=constellation, precision=precision)
        make: Any = DifferentialAlamoutiEncoder if payload.is_differential else AlamoutiEncoder
        options: dict[str, Any] = pilots.options if pilots else {}
        if payload.is_differential:
            options["reference"] = payload.reference
        self.encoder = make(frame.grid, precision=precision, **options)

    def message(self, drawn: Tensor) -> Tensor:
        """The counted information bits."""
        counted = tf.cast(drawn[:, -self._num_counted :], self._dtype)
        return self.code.message(counted) if self.code else counted

    def sent(self, drawn: Tensor) -> Tensor:
        """The bits of all data blocks. Those of the warm-up stay uncoded."""
        sent = drawn[:, -self._num_sent :]
        if not self.code:
            return sent
        coded = self.code.encode(tf.cast(sent[:, -self._num_counted :], self._dtype))
        return tf.concat([sent[:, : -self._num_counted], tf.cast(coded, sent.dtype)], axis=1)

    def encode(self, sent: Tensor) -> Quaternion:
        """The blocks of the frame that carries these bits."""
        # As `self.mapper` would, whose assertions XLA drops with a warning.
        constellation = self.mapper.constellation
        width = constellation.num_bits_per_symbol
        bits = tf.reshape(tf.cast(sent, tf.int32), [-1, self.encoder.num_symbols, width])
        labels = tf.reduce_sum(bits * 2 ** np.arange(width)[::-1], axis=-1)
        return self.encoder.encode(materialize(tf.gather(constellation(), labels)))

    def estimate(self, llrs: Tensor) -> Tensor:
        """The estimate of `message`, from the LLRs of the counted blocks."""
        if self.code:
            return self.code.decode(llrs)
        return tf.cast(llrs > 0, self._dtype) if self._hard_out else llrs
