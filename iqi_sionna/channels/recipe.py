"""What a channel model was made from, and whether it has been changed since."""

from typing import Any

from sionna.phy.channel import ChannelModel

from iqi_sionna._support.snapshot import Snapshot
from iqi_sionna.channels.internals import DELAY_SPREAD_ATTRIBUTE
from iqi_sionna.channels.named_tdl import NamedTDL
from iqi_sionna.channels.tapped_delay_line import TappedDelayLine


def attach_recipe(model: ChannelModel, arguments: dict[str, Any]) -> None:
    """Note the arguments of `make_channel` on one of Sionna's models, which cannot list them."""
    model.iqi_snapshot, model.iqi_recipe = Snapshot(model), arguments


def channel_config(model: ChannelModel) -> dict[str, Any] | None:
    """JSON values that rebuild `model` as it is now, or `None` if there are none."""
    if type(model) in (TappedDelayLine, NamedTDL):
        return model.arguments()
    if not hasattr(model, "iqi_recipe"):
        return None
    changes = model.iqi_snapshot.changes(model)
    if changes == {DELAY_SPREAD_ATTRIBUTE}:
        return {**model.iqi_recipe, "delay_spread": float(model.delay_spread)}
    return None if changes else model.iqi_recipe
