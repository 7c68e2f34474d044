"""Sionna's UMi and UMa models, with a new user in each frame."""

import inspect

from sionna.phy.channel import ChannelModel, gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMa, UMi

from iqi_sionna.backend.tensors import Tensor, constant, on_device_of
from iqi_sionna.spec.domains import doppler_hz


class UrbanChannel(ChannelModel):
    """The downlink to one outdoor user dropped in a sector, without path loss or shadowing."""

    def __init__(
        self,
        scenario: str,
        speed_kmh: float,
        carrier_frequency: float,
        ut_array: PanelArray,
        bs_array: PanelArray,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        self.max_doppler_hz = doppler_hz(speed_kmh, carrier_frequency)
        self._scenario, self._speed = scenario, speed_kmh / 3.6
        make = {"umi": UMi, "uma": UMa}[scenario]
        # Sionna 1 has only this release of TR 38.901, and Sionna 2 would take a later one.
        has_releases = "spec_version" in inspect.signature(make).parameters
        release = {"spec_version": "16.1"} if has_releases else {}
        self._model = make(
            carrier_frequency,
            "low",
            ut_array,
            bs_array,
            "downlink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            precision=precision,
            **release,
        )

    def __call__(
        self, batch_size: Tensor, num_time_steps: int, sampling_frequency: float
    ) -> tuple[Tensor, Tensor]:
        user, base, user_tilt, base_tilt, velocity, indoor = gen_single_sector_topology(
            batch_size,
            1,
            self._scenario,
            indoor_probability=0.0,
            min_ut_velocity=self._speed,
            max_ut_velocity=self._speed,
            precision=self.precision,
        )
        # Upright antennas lose nothing to polarisation, so the mean gain stays at one.
        with on_device_of(user_tilt):
            upright = constant([1, 0, 0], user_tilt.dtype)
        # Sionna 2 would insist on the batch size of its first topology.
        if hasattr(self._model, "reset_topology"):
            self._model.reset_topology()
        self._model.set_topology(
            user, base, user_tilt * upright, base_tilt * upright, velocity, indoor
        )
        return self._model(num_time_steps, sampling_frequency)
