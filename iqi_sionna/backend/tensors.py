"""All that the layers and channels need beyond `keras.ops`, from the backend in use.

The folder `tensorflow/` says what each function does.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from iqi_sionna.backend import TENSORFLOW, backend_name, select_keras_backend

select_keras_backend()

if TYPE_CHECKING or backend_name() == TENSORFLOW:
    from iqi_sionna.backend.tensorflow import compiler as _compiler
    from iqi_sionna.backend.tensorflow import fingerprints as _fingerprints
    from iqi_sionna.backend.tensorflow import loops as _loops
    from iqi_sionna.backend.tensorflow import stream as _stream
    from iqi_sionna.backend.tensorflow import tensors as _chosen
else:
    from iqi_sionna.backend.torch import compiler as _compiler
    from iqi_sionna.backend.torch import fingerprints as _fingerprints
    from iqi_sionna.backend.torch import loops as _loops
    from iqi_sionna.backend.torch import stream as _stream
    from iqi_sionna.backend.torch import tensors as _chosen

# The real and the complex type for each of Sionna's precisions.
DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}

Tensor: TypeAlias = Any
blockwise = _loops.blockwise
compiled = _compiler.compiled
constant = _chosen.constant
constant_like = _chosen.constant_like
differentiable = _compiler.differentiable
eagerly = _chosen.eagerly
fft = _chosen.fft
fingerprint_of_call = _fingerprints.fingerprint_of_call
flip = _chosen.flip
has_value = _chosen.has_value
hold = _chosen.hold
ifft = _chosen.ifft
is_compiling = _chosen.is_compiling
is_on_gpu = _chosen.is_on_gpu
make_complex = _chosen.make_complex
materialize = _chosen.materialize
normal = _chosen.normal
on_device_of = _chosen.on_device_of
other_random_stream = _stream.other_random_stream
repeat = _loops.repeat
scan = _loops.scan
show_weights = _chosen.show_weights
sinc = _chosen.sinc
sublayers = _chosen.sublayers
sum_last_axis = _chosen.sum_last_axis
take_rows = _chosen.take_rows
to_numpy = _chosen.to_numpy
uniform = _chosen.uniform
working_method = _chosen.working_method


def each_block(function: Callable[..., Any], *inputs: Any) -> Any:
    """Return `function(*inputs)`, for one that treats each block by itself; see `blockwise`."""
    return blockwise(lambda state, pieces: (state, function(*pieces)), (), inputs)[1]
