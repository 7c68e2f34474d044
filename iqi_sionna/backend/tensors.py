"""All that the layers and channels need beyond `keras.ops`, from the backend in use.

`tensorflow/tensors.py` says what each function does.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

from iqi_sionna.backend import TENSORFLOW, backend_name, select_keras_backend

select_keras_backend()

if TYPE_CHECKING or backend_name() == TENSORFLOW:
    from iqi_sionna.backend.tensorflow import fingerprints as _fingerprints
    from iqi_sionna.backend.tensorflow import stream as _stream
    from iqi_sionna.backend.tensorflow import tensors as _chosen
else:
    from iqi_sionna.backend.torch import fingerprints as _fingerprints
    from iqi_sionna.backend.torch import stream as _stream
    from iqi_sionna.backend.torch import tensors as _chosen

# The real and the complex type for each of Sionna's precisions.
DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}

Tensor: TypeAlias = Any
compiled = _chosen.compiled
constant = _chosen.constant
constant_like = _chosen.constant_like
differentiable = _chosen.differentiable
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
repeat = _chosen.repeat
scan = _chosen.scan
show_weights = _chosen.show_weights
sinc = _chosen.sinc
sublayers = _chosen.sublayers
to_numpy = _chosen.to_numpy
uniform = _chosen.uniform
working_method = _chosen.working_method
