"""The table of receivers. It names the layers, so that reading it does not load TensorFlow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from iqi_sionna._support.limits import MAX_BLOCKS, MAX_FFT_SIZE
from iqi_sionna.spec.setting import Setting

Waveform = Literal["differential", "coherent", "pilots"]


@dataclass(frozen=True)
class Receiver:
    """A kind of receiver: what takes the received grid to bits, and what it needs."""

    # As `folder.file:Class` under `iqi_sionna.layers`: any compensators, then a detector.
    layers: tuple[str, ...] = ()
    waveform: Waveform = "differential"
    # Blocks that a link leaves uncounted by default, while the receiver settles.
    warmup_blocks: int = 0
    # Blocks after which it has learnt a strong image with QPSK. Each further bit doubles them.
    learning_blocks: int = 0
    # What experiment files and flags pass on to the first layer.
    options: tuple[Setting, ...] = ()
    # The channel state information that the first layer gets. A blind receiver has none.
    csi: Literal["none", "channel", "channel and imbalance"] = "none"
    # Whether its model is one number for each end, the same at every frequency and TX antenna.
    scalar_model: bool = False
    # A user's receiver has these in place of `layers`: its function, and its modules' digests.
    build: Callable[..., Any] | None = None
    sources: tuple[tuple[str, str], ...] = ()
    # The options that spare it estimating the imbalance, and its warm-up once it has them all.
    calibration: tuple[str, ...] = ()
    calibrated_warmup_blocks: int = 0
    # Whether it adapts over a whole frame in both directions. It then cannot stream.
    is_smoother: bool = False
    # The most Doppler periods between two pilots, over which it still follows the channel.
    periods_between_pilots: float = 0.1
    # What it is, in a few words for `--help`.
    summary: str = ""

    @property
    def takes_sync(self) -> bool:
        """Whether it learns the channel itself. A stage before it would outdate given CSI."""
        return self.waveform != "coherent" and self.csi == "none"

    def startup_blocks(self, options: Mapping[str, Any]) -> int:
        """Return the blocks over which it estimates the imbalance, with these options."""
        if STARTUP_BLOCKS not in self.options:
            return 0
        given = options.get(STARTUP_BLOCKS.name)
        default = 0 if self._is_calibrated(options) else STARTUP_BLOCKS.default
        return default if given is None else given

    def settling_blocks(self, options: Mapping[str, Any]) -> int:
        """Return the warm-up that it needs, with these options."""
        startup = self.startup_blocks(options)
        if startup:
            return startup + AFTER_STARTUP_BLOCKS
        return self.calibrated_warmup_blocks if self._is_calibrated(options) else self.warmup_blocks

    def _is_calibrated(self, options: Mapping[str, Any]) -> bool:
        return bool(self.calibration) and all(options.get(x) is not None for x in self.calibration)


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
# Pilots this many blocks apart cost 0.6 dB. Wider ones would gain little, and lose an oscillator.
SLOW_PILOT_SPACING = 8
PILOT_SPACING = Setting(
    "pilot_spacing",
    int,
    f"blocks between pilots ({SLOW_PILOT_SPACING}, or as few as the Doppler shift needs)",
    low=2,
    high=MAX_BLOCKS,
)
PILOT_BOOST_DB = Setting(
    "pilot_boost_db", float, "pilot over data power", default=0.0, low=-30, high=60
)
TRACKING_PILOTS = Setting(
    "tracking_pilots",
    int,
    "subcarriers of every data block, in mirror pairs, from which sync takes the phase",
    default=0,
    low=0,
    high=MAX_FFT_SIZE,
)
INTERPOLATION = Setting(
    "interpolation",
    str,
    "Sionna's lin, nn or lin_time_avg",
    default="lin",
    choices=("lin", "nn", "lin_time_avg"),
)
# Every receiver of the waveform with pilots is given the first two.
PILOT_BLOCK_OPTIONS = (PILOT_SPACING, PILOT_BOOST_DB)
PILOT_OPTIONS = (*PILOT_BLOCK_OPTIONS, TRACKING_PILOTS)
# `pb` counts from this many blocks after its start-up, when the paired updates have settled.
AFTER_STARTUP_BLOCKS = 50

NO_CUSTOM_QAM = (
    "a registered receiver is given only the bits in a symbol, and takes them for PSK. For QAM, "
    "give the receiver itself to a CoherentLink"
)

_DETECTOR = "differential.detector:DifferentialDetector"

RECEIVERS = {
    "differential": Receiver((_DETECTOR,), summary="ignores the imbalance"),
    "wl": Receiver(
        ("compensators.wl:WLCompensator", _DETECTOR),
        warmup_blocks=100,
        learning_blocks=10,
        options=(FORGETTING, REMOVE_RX_IMAGE),
        summary="blind, widely linear",
    ),
    "pb": Receiver(
        ("compensators.pb:PBCompensator", _DETECTOR),
        warmup_blocks=STARTUP_BLOCKS.default + AFTER_STARTUP_BLOCKS,
        options=(FORGETTING, ESTIMATOR, STARTUP_BLOCKS),
        scalar_model=True,
        calibration=("gamma_r", "gamma_t"),
        calibrated_warmup_blocks=20,
        learning_blocks=5,
        summary="blind, parameter-based",
    ),
    "rx-only": Receiver(
        ("compensators.rx_only:RxOnlyCompensator", _DETECTOR),
        warmup_blocks=20,
        learning_blocks=5,
        options=(FORGETTING,),
        scalar_model=True,
        calibration=("gamma_r",),
        summary="blind, for the RX image alone",
    ),
    "pair": Receiver(
        ("pair.detector:PairDetector",),
        warmup_blocks=100,
        learning_blocks=10,
        summary="blind, uses the image as a second copy",
    ),
    "pair-smoother": Receiver(
        ("pair.smoother:PairSmoother",),
        is_smoother=True,
        summary="pair in both directions, for packets",
    ),
    "genie": Receiver(
        ("differential.genie:GenieDetector",),
        csi="channel and imbalance",
        summary="wl with the true channel and mixers",
    ),
    "coherent": Receiver(
        ("coherent.detector:CoherentDetector",),
        "coherent",
        csi="channel",
        summary="knows the channel, but suffers the imbalance",
    ),
    "coherent-ls": Receiver(
        ("coherent.ls_detector:LSDetector",),
        "pilots",
        options=(*PILOT_OPTIONS, INTERPOLATION),
        summary="pilots, ignores the imbalance",
    ),
    "coherent-wl": Receiver(
        ("coherent.wl_detector:CoherentWLDetector",),
        "pilots",
        options=PILOT_OPTIONS,
        periods_between_pilots=0.2,
        summary="pilots, estimates the image",
    ),
}
