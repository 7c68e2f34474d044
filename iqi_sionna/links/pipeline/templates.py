"""Links that differ only in numbers that their stages take as inputs, and so share their code.

Those are a mixer's gains, a built-in receiver's `forgetting`, the carrier offset, and a delay
profile's Doppler shift as far as it leaves the shapes alone.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from iqi_sionna.channels.sampler import coarse_step
from iqi_sionna.spec.domains import FREQUENCY, doppler_hz
from iqi_sionna.spec.link_spec import LinkSpec
from iqi_sionna.spec.parts import Frozen, MixerSpec, ReceiverSpec
from iqi_sionna.spec.receivers import FORGETTING


def is_tunable(receiver: ReceiverSpec) -> bool:
    """Whether it is a built-in compensator that forgets, before a `DifferentialDetector`."""
    return not receiver.custom and FORGETTING in receiver.kind.options


class Templates:
    """The first part of each kind stands for all later ones."""

    def __init__(self) -> None:
        self._first: dict[Hashable, Any] = {}

    def of(self, spec: LinkSpec, has_deep_fades: bool) -> LinkSpec:
        """The link whose stages serve this one, given its `values`."""
        changes = {x.name: self._mixer(x) for x in (spec.tx_iqi, spec.rx_iqi) if not x.custom}
        receiver, channel, front_end = spec.receiver, spec.channel, spec.front_end.value
        first: Any = self._first.setdefault
        if channel.is_stationary:
            # A template outlives its link, whose model may be changed later.
            changes["channel"] = channel = replace(channel, model=None)
        if is_tunable(receiver):
            others = {k: x for k, x in receiver.options.value.items() if k != FORGETTING.name}
            changes["receiver"] = first(replace(receiver, options=Frozen(others)), receiver)
        # A receiver that knows the channel has the offset in its code, and deep fades the speed.
        if front_end.get("cfo_hz") and receiver.kind.csi == "none":
            cfo_hz = first(("cfo_hz", spec.frame.grid), front_end["cfo_hz"])
            changes["front_end"] = Frozen(front_end | {"cfo_hz": cfo_hz})
        if channel.has_profile and channel.speed_kmh and not has_deep_fades:
            grid = spec.frame.grid
            doppler = doppler_hz(channel.speed_kmh, channel.carrier_frequency)
            steps = 1 if spec.draw.domain == FREQUENCY else grid.symbol_length
            step = coarse_step(doppler, grid.num_ofdm_symbols, grid.symbol_rate, steps, True)
            still = replace(channel, speed_kmh=0.0, carrier_frequency=0.0)
            changes["channel"] = first((still, step, spec.draw.domain), channel)
        return replace(spec, **changes)

    def _mixer(self, mixer: MixerSpec) -> Any:
        filters = tuple((x.i_filter, x.q_filter, x.skew, x.early_taps) for x in mixer.imbalances)
        return self._first.setdefault((replace(mixer, imbalances=()), filters), mixer)
