"""What the layers share, with the base classes for parts of your own."""

from iqi_sionna.backend.tensors import scan
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import serializable
from iqi_sionna.layers.core.impairment import Impairment
from iqi_sionna.layers.core.psk import Psk
from iqi_sionna.layers.core.recurrent import Compensator, Detector
from iqi_sionna.layers.core.sequential import let_sequential_pass_no as _let_sequential_pass_no

__all__ = ["Compensator", "Detector", "Impairment", "Psk", "Quaternion", "scan", "serializable"]

_let_sequential_pass_no()
