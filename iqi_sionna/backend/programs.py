"""What the links need to compile their stages and to know a user's parts, on either backend.

The folder `tensorflow/` says what each name does.
"""

from typing import TYPE_CHECKING

import iqi_sionna.backend.tensors  # noqa: F401 (it chooses Keras's backend, so it comes first)
from iqi_sionna.backend import TENSORFLOW, backend_name

if TYPE_CHECKING or backend_name() == TENSORFLOW:
    from iqi_sionna.backend.tensorflow import compiler as _compiler
    from iqi_sionna.backend.tensorflow import devices as _devices
    from iqi_sionna.backend.tensorflow import fingerprints as _fingerprints
    from iqi_sionna.backend.tensorflow.program import Program as Program
else:
    from iqi_sionna.backend.torch import compiler as _compiler
    from iqi_sionna.backend.torch import devices as _devices
    from iqi_sionna.backend.torch import fingerprints as _fingerprints
    from iqi_sionna.backend.torch.compiler import Program as Program

FREEZES_DRAWS = _fingerprints.FREEZES_DRAWS
as_graph = _compiler.as_graph
as_stored = _compiler.as_stored
current_place = _devices.current_place
fft_slots = _devices.fft_slots
fingerprint = _fingerprints.fingerprint
fingerprint_of_call = _fingerprints.fingerprint_of_call
is_plain_call = _compiler.is_plain_call
kept_apart = _compiler.kept_apart
output_shape = _fingerprints.output_shape
side_by_side = _devices.side_by_side
state_changes = _compiler.state_changes
unwrapped = _compiler.unwrapped
without_gradients = _compiler.without_gradients
