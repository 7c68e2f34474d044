"""Keras layers for Alamouti STBC-OFDM with I/Q imbalance."""

from iqi_sionna.layers.alamouti_combiner import AlamoutiCombiner
from iqi_sionna.layers.alamouti_encoder import AlamoutiEncoder
from iqi_sionna.layers.coherent_detector import CoherentDetector
from iqi_sionna.layers.coherent_wl_detector import CoherentWLDetector
from iqi_sionna.layers.differential_detector import DifferentialDetector
from iqi_sionna.layers.differential_encoder import DifferentialAlamoutiEncoder
from iqi_sionna.layers.estimates import Estimates
from iqi_sionna.layers.genie_detector import GenieDetector
from iqi_sionna.layers.iq_imbalance import PreDistorter, RxIQI, TxIQI
from iqi_sionna.layers.ls_detector import LSDetector
from iqi_sionna.layers.pair_detector import PairDetector
from iqi_sionna.layers.pb_compensator import PBCompensator
from iqi_sionna.layers.psk import psk_constellation
from iqi_sionna.layers.rx_only_compensator import RxOnlyCompensator
from iqi_sionna.layers.wl_compensator import WLCompensator

__all__ = [
    "AlamoutiCombiner",
    "AlamoutiEncoder",
    "CoherentDetector",
    "CoherentWLDetector",
    "DifferentialAlamoutiEncoder",
    "DifferentialDetector",
    "Estimates",
    "GenieDetector",
    "LSDetector",
    "PBCompensator",
    "PairDetector",
    "PreDistorter",
    "RxIQI",
    "RxOnlyCompensator",
    "TxIQI",
    "WLCompensator",
    "psk_constellation",
]
