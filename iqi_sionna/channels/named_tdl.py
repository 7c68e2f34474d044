"""The tapped delay lines of 3GPP TR 38.901, drawn as all delay profiles are."""

from typing import Any

import numpy as np
from keras import ops
from scipy.linalg import toeplitz

from iqi_sionna.backend.tensors import Tensor, constant
from iqi_sionna.channels.tapped_delay_line import Rays, TappedDelayLine
from iqi_sionna.profiles.delay_profile import DelayProfile
from iqi_sionna.spec.parts import ChannelSpec


class NamedTDL(TappedDelayLine):
    """`tdl-a` to `tdl-e`, whose `profile` follows its `delay_spread`.

    The scattered paths of two antennas that are `d` apart have the correlation
    `antenna_correlation ** d`, at both ends. The line of sight is the same on all antennas anyway.
    """

    def __init__(self, spec: ChannelSpec, precision: str | None) -> None:
        self.model_name, self.delay_spread = spec.name, spec.delay_spread
        self.antenna_correlation, self.k_factor_db = spec.antenna_correlation, spec.k_factor_db
        self._set_up(spec.speed_kmh, spec.carrier_frequency, spec.num_rx_ant, 2, precision)

    @property
    def profile(self) -> DelayProfile:  # type: ignore[override]
        """Return its paths."""
        spread, k_factor_db = float(self.delay_spread), self.k_factor_db
        spec = ChannelSpec(self.model_name, delay_spread=spread, k_factor_db=k_factor_db)
        return spec.profile(bandwidth=0.0)

    def arguments(self) -> dict[str, Any]:
        own = ("delay_spread", "antenna_correlation", "k_factor_db")
        given = {key: getattr(self, key) for key in own}
        return {**super().arguments(), "name": self.model_name, **given}

    def draw_rays(self, batch_size: Tensor) -> Rays:
        rays = super().draw_rays(batch_size)
        if not self.antenna_correlation:
            return rays
        at_rx, at_tx = (
            np.linalg.cholesky(toeplitz(self.antenna_correlation ** np.arange(antennas)))
            for antennas in (self.num_rx_ant, self.num_tx_ant)
        )
        mixing, shape = np.kron(at_rx, at_tx), ops.shape(rays.amplitudes)
        by_pair = ops.reshape(rays.amplitudes, (shape[0], len(mixing), -1))
        mixed = ops.einsum("pq,bqs->bps", constant(mixing, self.cdtype), by_pair)
        return rays._replace(amplitudes=ops.reshape(mixed, shape))
