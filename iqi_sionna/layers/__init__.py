"""Keras layers for Alamouti STBC-OFDM with I/Q imbalance."""

import iqi_sionna.backend.tensors  # noqa: F401 (it chooses Keras's backend, so it comes first)
from iqi_sionna.layers.coding.decoder import LDPCDecoder
from iqi_sionna.layers.coherent.combiner import AlamoutiCombiner
from iqi_sionna.layers.coherent.detector import CoherentDetector
from iqi_sionna.layers.coherent.encoder import AlamoutiEncoder
from iqi_sionna.layers.coherent.ls_detector import LSDetector
from iqi_sionna.layers.coherent.phase_smoother import PilotPhaseSmoother
from iqi_sionna.layers.coherent.phase_tracker import PilotPhaseTracker
from iqi_sionna.layers.coherent.wl_detector import CoherentWLDetector
from iqi_sionna.layers.compensators.estimates import Estimates
from iqi_sionna.layers.compensators.pb import PBCompensator
from iqi_sionna.layers.compensators.rx_only import RxOnlyCompensator
from iqi_sionna.layers.compensators.wl import WLCompensator
from iqi_sionna.layers.core.psk import psk_constellation
from iqi_sionna.layers.core.sionna_layer import SionnaLayer
from iqi_sionna.layers.differential.detector import DifferentialDetector
from iqi_sionna.layers.differential.encoder import DifferentialAlamoutiEncoder
from iqi_sionna.layers.differential.genie import GenieDetector
from iqi_sionna.layers.hardware.dc_offset import DCOffset
from iqi_sionna.layers.hardware.iq_imbalance import PreDistorter, RxIQI, TxIQI
from iqi_sionna.layers.hardware.oscillator import CarrierOffset, PhaseNoise
from iqi_sionna.layers.hardware.timing_offset import TimingOffset
from iqi_sionna.layers.pair.detector import PairDetector
from iqi_sionna.layers.pair.smoother import PairSmoother
from iqi_sionna.layers.sync.cancellers import DCCanceller, ImageCanceller
from iqi_sionna.layers.sync.phase_tracker import PhaseTracker
from iqi_sionna.layers.sync.synchroniser import Synchroniser

__all__ = [
    "AlamoutiCombiner",
    "AlamoutiEncoder",
    "CarrierOffset",
    "CoherentDetector",
    "CoherentWLDetector",
    "DCCanceller",
    "DCOffset",
    "DifferentialAlamoutiEncoder",
    "DifferentialDetector",
    "Estimates",
    "GenieDetector",
    "ImageCanceller",
    "LDPCDecoder",
    "LSDetector",
    "PBCompensator",
    "PairDetector",
    "PairSmoother",
    "PhaseNoise",
    "PhaseTracker",
    "PilotPhaseSmoother",
    "PilotPhaseTracker",
    "PreDistorter",
    "RxIQI",
    "RxOnlyCompensator",
    "SionnaLayer",
    "Synchroniser",
    "TimingOffset",
    "TxIQI",
    "WLCompensator",
    "psk_constellation",
]
