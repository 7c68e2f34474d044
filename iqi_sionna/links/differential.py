"""The differential Alamouti link."""

from iqi_sionna._support.checks import finite
from iqi_sionna.backend.stream import next_key
from iqi_sionna.backend.tensors import constant
from iqi_sionna.layers import Estimates
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.links.link import Link, on_its_device


@serializable
class DifferentialLink(Link):
    """Differential Alamouti STBC-OFDM; a frame's first block is the reference.

    The defaults are the paper's system with perfect hardware. `Link` lists the arguments.

    >>> link = DifferentialLink("wl", rx_iqi="severe", num_blocks=10)
    >>> bits, bits_hat = link(4, snr_db=20)
    >>> list(bits_hat.shape)
    [4, 2480]
    """

    default_receiver = "differential"

    @on_its_device
    def track(self, batch_size: int, *, snr_db: float) -> Estimates:
        """Return what `pb` or `rx-only` estimates at every block of new frames, also behind `sync`.

        With `sync`, `gamma_r` rests on the whole frame from its first block on.
        """
        pipeline = self.follow_channel()
        size, key = self._checked_batch_size(batch_size), next_key()
        no = constant(10 ** (-finite("snr_db", snr_db) / 10), self.rdtype)
        tracker = pipeline.built[pipeline.spec.track]
        path = pipeline.path._replace(transmit=pipeline.transmit.run, receive=tracker)
        return path.received(pipeline.draw.run(size, pipeline.draw.outside_xla(size), key), no, key)
