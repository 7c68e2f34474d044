"""The channel `awgn`."""

from keras import ops
from sionna.phy.channel import ChannelModel

from iqi_sionna.backend.tensors import DTYPES, Tensor, on_device_of


class NoFading(ChannelModel):
    """One path of gain 1 from each of two TX antennas to each RX antenna."""

    max_doppler_hz = 0.0

    def __init__(self, num_rx_ant: int = 1, precision: str | None = None) -> None:
        super().__init__(precision=precision)
        self.num_rx_ant = num_rx_ant

    def __call__(
        self, batch_size: Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        with on_device_of(self):
            a = ops.ones([batch_size, 1, self.num_rx_ant, 1, 2, 1, num_time_steps], self.cdtype)
            return a, ops.zeros([batch_size, 1, 1, 1], DTYPES[self.precision][0])
