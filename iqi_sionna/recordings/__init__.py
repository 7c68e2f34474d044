"""Bursts for real radios, and what their recordings show. Only `receive` loads TensorFlow."""

from iqi_sionna.recordings.correction import correct
from iqi_sionna.recordings.measurement import measure
from iqi_sionna.recordings.reception import receive
from iqi_sionna.recordings.transmission import transmit

__all__ = ["correct", "measure", "receive", "transmit"]
