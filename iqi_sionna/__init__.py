"""Differential Alamouti STBC-OFDM with I/Q imbalance, as Keras layers on Sionna.

Importing this package loads neither TensorFlow nor PyTorch; `layers`, `channels` and `links` do.
"""

from iqi_sionna._support.checks import ModelWarning
from iqi_sionna.backend import share_gpu_memory as _share_gpu_memory
from iqi_sionna.plugins.registry import register_receiver
from iqi_sionna.profiles.delay_profile import DelayProfile
from iqi_sionna.spec.imbalance import Imbalance

__all__ = ["DelayProfile", "Imbalance", "ModelWarning", "register_receiver"]

_share_gpu_memory()
