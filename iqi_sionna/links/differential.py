"""The differential Alamouti link."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import NDArray

from iqi_sionna._support.backend import Tensor, compiled
from iqi_sionna._support.checks import finite, whole
from iqi_sionna._support.stream import reserve
from iqi_sionna.layers import DifferentialAlamoutiEncoder, Estimates
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.links.link import Draw, Link
from iqi_sionna.links.synchronisation import SyncedEstimator


@serializable
class DifferentialLink(Link):
    """Differential Alamouti STBC-OFDM; a frame's first block is the reference.

    The defaults are the paper's system with perfect hardware. `Link` lists the arguments.

    >>> link = DifferentialLink("wl", rx_iqi="severe", num_blocks=10)
    >>> bits, bits_hat = link(4, snr_db=20)
    >>> bits_hat.shape
    TensorShape([4, 2480])
    """

    default_receiver = "differential"

    def make_encoder(self, options: Mapping[str, Any]) -> tuple[Any, NDArray[np.int64], float]:
        blocks = self.layout.num_blocks
        encoder = DifferentialAlamoutiEncoder(self.layout, precision=self.precision)
        return encoder, np.arange(1, blocks), blocks

    def track(self, batch_size: int, *, snr_db: float) -> Estimates:
        """What `pb` or `rx-only` estimates at every block of new frames, also behind `sync`.

        With `sync`, `gamma_r` rests on the whole frame from its first block on.
        """
        self.follow_channel()
        paths = self.draw_outside_xla(whole("batch_size", batch_size, 1, self._most_frames))
        stream = reserve(self.random_numbers(batch_size))
        no = tf.constant(10 ** (-finite("snr_db", snr_db) / 10), self.rdtype)
        return self.track_frames(self._draw(batch_size, paths, stream), no, stream)

    def track_frames(self, draw: Draw, no: Tensor, stream: Tensor) -> Estimates:
        """`track` for these frames."""
        compensator = self.receiver_layers[0]
        if not hasattr(compensator, "track"):
            raise ValueError("only the receivers pb and rx-only estimate the imbalance")
        if "_heard" not in vars(self):
            self._heard = compiled(self._hear)
            self._track = (
                SyncedEstimator(self.sync_layers, compensator)
                if self.sync_layers
                else compensator.track
            )
        return self._track(self._heard(draw, no, stream, self.mixer_values()))

    def _hear(self, draw: Draw, no: Tensor, stream: Tensor, values: list[Tensor]) -> Tensor:
        with self.mixers_as(values):
            signal = self.transmit(draw.bits, draw.channel, stream)
            if self.sync_layers:
                return self.record(signal, draw.noise, no, stream)
            return self.layout.to_grid(self.receive(signal, draw.noise, no, stream))
