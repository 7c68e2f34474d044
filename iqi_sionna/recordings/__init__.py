"""Bursts for real radios, and what their recordings show. Only `receive` loads TensorFlow."""

from iqi_sionna.recordings.bursts.reception import receive
from iqi_sionna.recordings.bursts.transmission import transmit
from iqi_sionna.recordings.mixer.correction import correct
from iqi_sionna.recordings.mixer.measurement import measure

__all__ = ["correct", "measure", "receive", "transmit"]
