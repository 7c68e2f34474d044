"""Fading channels as instances of Sionna's `ChannelModel`."""

import iqi_sionna.backend.tensors  # noqa: F401 (it chooses Keras's backend, so it comes first)
from iqi_sionna.channels.catalog import make_channel
from iqi_sionna.channels.response import frequency_response
from iqi_sionna.channels.tapped_delay_line import TappedDelayLine

__all__ = ["TappedDelayLine", "frequency_response", "make_channel"]
