"""`sync="blind"`: the stages between the RX mixer and the receiver."""

from typing import Any

from iqi_sionna._backend import Tensor, stored
from iqi_sionna.alamouti import Quaternion
from iqi_sionna.layers import (
    DCCanceller,
    ImageCanceller,
    PhaseTracker,
    PilotPhaseTracker,
    Synchroniser,
)
from iqi_sionna.layers.coherent.pilots import Pilots
from iqi_sionna.layers.core.layout import BlockLayout


def sync_layers(
    layout: BlockLayout, num_bits_per_symbol: int, pilots: Pilots | None, precision: str
) -> list[Any]:
    """They are told the waveform, and nothing else."""
    shared: dict[str, Any] = {"num_bits_per_symbol": num_bits_per_symbol, "precision": precision}
    if pilots:
        shared |= {"pilot_spacing": pilots.spacing, "pilot_boost_db": pilots.boost_db}
    return [
        DCCanceller(precision=precision),
        ImageCanceller(precision=precision),
        Synchroniser(layout, precision=precision),
        (PilotPhaseTracker if pilots else PhaseTracker)(layout, **shared),
    ]


def synchronise(layers: list[Any], samples: Tensor) -> Quaternion:
    """The blocks in a frame's samples."""
    *front_end, tracker = layers
    for layer in front_end:
        samples = stored(layer(samples))
    return tracker.run_blocks(tracker.read(samples))
