"""The table of receivers. It names the layers, so that reading it does not load TensorFlow."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from iqi_sionna._support.limits import MAX_BLOCKS
from iqi_sionna.model.imbalance import Imbalance
from iqi_sionna.model.setting import Setting

Waveform = Literal["differential", "coherent", "pilots"]


@dataclass(frozen=True)
class Receiver:
    """A kind of receiver: what takes the received grid to bits, and what it needs."""

    # As `folder.file:Class` under `iqi_sionna.layers`: any compensators, then a detector.
    layers: tuple[str, ...] = ()
    waveform: Waveform = "differential"
    # Blocks that a link leaves uncounted by default, while the receiver settles.
    warmup_blocks: int = 0
    # What experiment files and flags pass on to the first layer.
    options: tuple[Setting, ...] = ()
    # What the first layer is told besides the grid. A blind receiver is told nothing.
    knows: Literal["nothing", "channel", "channel and imbalance"] = "nothing"
    # Whether its model is one number for each end, the same at every frequency and TX antenna.
    scalar_model: bool = False
    # A user's receiver has these in place of `layers`: its function, and a digest of its code.
    build: Callable[..., Any] | None = None
    code: str | None = None

    @property
    def option_names(self) -> list[str]:
        return [option.name for option in self.options]


FORGETTING = Setting(
    "forgetting", float, "of the RLS, applied once a block", default=0.81, above=0, high=1
)
REMOVE_RX_IMAGE = Setting(
    "remove_rx_image", bool, "first cancel the RX image; false is the paper's", default=True
)
ESTIMATOR = Setting(
    "estimator",
    str,
    "moments, or the paper's gradient",
    default="moments",
    choices=("moments", "gradient"),
)
STARTUP_BLOCKS = Setting(
    "startup_blocks", int, "blocks to estimate the imbalance", default=650, low=2, high=MAX_BLOCKS
)
PILOT_SPACING = Setting(
    "pilot_spacing", int, "blocks between pilots", default=8, low=2, high=MAX_BLOCKS
)
PILOT_BOOST_DB = Setting(
    "pilot_boost_db", float, "pilot over data power", default=0.0, low=-30, high=60
)
INTERPOLATION = Setting(
    "interpolation",
    str,
    "Sionna's lin, nn or lin_time_avg",
    default="lin",
    choices=("lin", "nn", "lin_time_avg"),
)
PILOT_OPTIONS = (PILOT_SPACING, PILOT_BOOST_DB)
# `pb` counts from this many blocks after its start-up, when the paired updates have settled.
AFTER_STARTUP_BLOCKS = 50

NO_OWN_QAM = (
    "a registered receiver is told only the bits in a symbol, and takes them for PSK. For QAM, "
    "give the receiver itself to a CoherentLink"
)

_DETECTOR = "differential.detector:DifferentialDetector"

RECEIVERS = {
    "differential": Receiver((_DETECTOR,)),
    "wl": Receiver(
        ("compensators.wl:WLCompensator", _DETECTOR),
        warmup_blocks=100,
        options=(FORGETTING, REMOVE_RX_IMAGE),
    ),
    "pb": Receiver(
        ("compensators.pb:PBCompensator", _DETECTOR),
        warmup_blocks=STARTUP_BLOCKS.default + AFTER_STARTUP_BLOCKS,
        options=(FORGETTING, ESTIMATOR, STARTUP_BLOCKS),
        scalar_model=True,
    ),
    "rx-only": Receiver(
        ("compensators.rx_only:RxOnlyCompensator", _DETECTOR),
        warmup_blocks=20,
        options=(FORGETTING,),
        scalar_model=True,
    ),
    "pair": Receiver(("pair.detector:PairDetector",), warmup_blocks=100),
    "genie": Receiver(("differential.genie:GenieDetector",), knows="channel and imbalance"),
    "coherent": Receiver(("coherent.detector:CoherentDetector",), "coherent", knows="channel"),
    "coherent-ls": Receiver(
        ("coherent.ls_detector:LSDetector",), "pilots", options=(*PILOT_OPTIONS, INTERPOLATION)
    ),
    "coherent-wl": Receiver(
        ("coherent.wl_detector:CoherentWLDetector",), "pilots", options=PILOT_OPTIONS
    ),
}


def receiver_warnings(
    name: str,
    kind: Receiver,
    *,
    tx: Sequence[Imbalance],
    rx: Sequence[Imbalance],
    warmup_blocks: int,
    startup_blocks: int,
    cfo_hz: float,
) -> Iterator[str]:
    """Reasons why this receiver's BER would not be what its name suggests."""
    reason = None
    if any(each.is_selective for each in (*tx, *rx)):
        reason = "is frequency-selective"
    elif len(set(tx)) > 1:
        reason = "differs between the TX antennas"
    if reason and kind.scalar_model:
        yield (
            f"the model of receiver {name!r} does not hold: it assumes one flat imbalance at each "
            f"end, and this one {reason}. Use 'wl' or 'pair'"
        )
    if cfo_hz and kind.knows != "nothing":
        yield (
            f"receiver {name!r} is told the carrier offset, as a part of the true channel. Blind "
            "and pilot-aided receivers are not, so a comparison with them favours it"
        )
    if warmup_blocks < startup_blocks:
        yield (
            f"receiver {name!r} runs as 'wl' for its first {startup_blocks} blocks, and a warm-up "
            f"of {warmup_blocks} counts some of them. Raise warmup_blocks to measure it alone"
        )
    elif not startup_blocks and warmup_blocks < kind.warmup_blocks / 2:
        yield (
            f"receiver {name!r} is still settling after a warm-up of {warmup_blocks}, "
            f"which adds errors. Raise warmup_blocks to {kind.warmup_blocks} for its steady state"
        )
