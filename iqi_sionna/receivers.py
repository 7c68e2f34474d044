"""The table of receivers. It names the layers, so that reading it does not load TensorFlow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from iqi_sionna._checks import known_name
from iqi_sionna.imbalance import Imbalance


@dataclass(frozen=True)
class Receiver:
    """A chain of layers from the received grid to bits."""

    # Names in `iqi_sionna.layers`: any compensators, then a detector.
    layers: tuple[str, ...]
    waveform: Literal["differential", "coherent", "pilots"] = "differential"
    # Blocks that a link leaves uncounted by default, while the receiver settles.
    warmup_blocks: int = 0
    # Settings that experiment files and flags pass on to the first layer.
    options: tuple[str, ...] = ()
    # What the first layer is told besides the grid. A blind receiver is told nothing.
    knows: Literal["nothing", "channel", "channel and imbalance"] = "nothing"
    # Whether its model is one number for each end, the same at every frequency and TX antenna.
    scalar_model: bool = False


INTERPOLATIONS = ("lin", "nn", "lin_time_avg")
PB_ESTIMATORS = ("moments", "gradient")
PB_STARTUP_BLOCKS = 650
_PILOT_OPTIONS = ("pilot_spacing", "pilot_boost_db")

RECEIVERS = {
    "differential": Receiver(("DifferentialDetector",)),
    "wl": Receiver(
        ("WLCompensator", "DifferentialDetector"),
        warmup_blocks=100,
        options=("forgetting", "remove_rx_image"),
    ),
    "pb": Receiver(
        ("PBCompensator", "DifferentialDetector"),
        warmup_blocks=PB_STARTUP_BLOCKS + 50,
        options=("forgetting", "estimator", "startup_blocks"),
        scalar_model=True,
    ),
    "rx-only": Receiver(
        ("RxOnlyCompensator", "DifferentialDetector"),
        warmup_blocks=20,
        options=("forgetting",),
        scalar_model=True,
    ),
    "pair": Receiver(("PairDetector",), warmup_blocks=100),
    "genie": Receiver(("GenieDetector",), knows="channel and imbalance"),
    "coherent": Receiver(("CoherentDetector",), "coherent", knows="channel"),
    "coherent-ls": Receiver(("LSDetector",), "pilots", options=(*_PILOT_OPTIONS, "interpolation")),
    "coherent-wl": Receiver(("CoherentWLDetector",), "pilots", options=_PILOT_OPTIONS),
}


def find_receiver(name: str) -> Receiver:
    """The row of this name, in any letter case."""
    return RECEIVERS[known_name("receiver", name, RECEIVERS)]


def doubts(
    name: str,
    tx: Sequence[Imbalance],
    rx: Sequence[Imbalance],
    warmup_blocks: int,
    startup_blocks: int,
    cfo_hz: float,
) -> Iterator[str]:
    """Reasons why this receiver's BER would not be what its name suggests."""
    row, reason = find_receiver(name), None
    if any(each.is_selective for each in (*tx, *rx)):
        reason = "is frequency-selective"
    elif len(set(tx)) > 1:
        reason = "differs between the TX antennas"
    if reason and row.scalar_model:
        yield (
            f"the model of receiver {name!r} does not hold: it assumes one flat imbalance at each "
            f"end, and this one {reason}. Use 'wl' or 'pair'"
        )
    if cfo_hz and row.knows != "nothing":
        yield (
            f"receiver {name!r} is told the carrier offset, as a part of the true channel. Blind "
            "and pilot-aided receivers are not, so a comparison with them favours it"
        )
    if warmup_blocks < startup_blocks:
        yield (
            f"receiver {name!r} runs as 'wl' for its first {startup_blocks} blocks, and a warm-up "
            f"of {warmup_blocks} counts some of them. Raise warmup_blocks to measure it alone"
        )
    elif not startup_blocks and warmup_blocks < row.warmup_blocks / 2:
        yield (
            f"receiver {name!r} is still settling after a warm-up of {warmup_blocks}, "
            f"which adds errors. Raise warmup_blocks to {row.warmup_blocks} for its steady state"
        )
