"""All that the layers and channels need beyond `keras.ops`, from the backend in use.

The folder `tensorflow/` says what each function does.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

from iqi_sionna.backend import TENSORFLOW, backend_name, select_keras_backend

select_keras_backend()

if TYPE_CHECKING or backend_name() == TENSORFLOW:
    from iqi_sionna.backend.tensorflow import compiler as _compiler
    from iqi_sionna.backend.tensorflow import loops as _loops
    from iqi_sionna.backend.tensorflow import modules as _modules
    from iqi_sionna.backend.tensorflow import stream as _stream
    from iqi_sionna.backend.tensorflow import tensors as _chosen
else:
    from iqi_sionna.backend.torch import compiler as _compiler
    from iqi_sionna.backend.torch import loops as _loops
    from iqi_sionna.backend.torch import modules as _modules
    from iqi_sionna.backend.torch import stream as _stream
    from iqi_sionna.backend.torch import tensors as _chosen

import keras  # noqa: E402 (its backend has to be chosen first)

# The real and the complex type for each of Sionna's precisions.
DTYPES = {"single": ("float32", "complex64"), "double": ("float64", "complex128")}

Tensor: TypeAlias = Any
dtype_name = keras.backend.standardize_dtype
NativeLayer = _modules.NativeLayer
as_in_inference = _modules.as_in_inference
blockwise = _loops.blockwise
compiled = _compiler.compiled
constant = _chosen.constant
constant_like = _chosen.constant_like
differentiable = _compiler.differentiable
eagerly = _chosen.eagerly
endless_dataset = _modules.endless_dataset
fft = _chosen.fft
flip = _chosen.flip
has_value = _chosen.has_value
hold = _chosen.hold
ifft = _chosen.ifft
in_pieces = _loops.in_pieces
in_python = _chosen.in_python
is_compiling = _chosen.is_compiling
is_in_users_graph = _modules.is_in_users_graph
is_on_gpu = _chosen.is_on_gpu
join_blocks = _chosen.join_blocks
make_complex = _chosen.make_complex
materialize = _chosen.materialize
materialize_pair = _chosen.materialize_pair
normal = _chosen.normal
on_device_of = _chosen.on_device_of
other_random_stream = _stream.other_random_stream
read = _chosen.read
repeat = _loops.repeat
repeat_until = _loops.repeat_until
require = _chosen.require
rotated = _chosen.rotated
runs_at_once = _chosen.runs_at_once
scan = _loops.scan
sinc = _chosen.sinc
stacked = _loops.stacked
sublayers = _chosen.sublayers
sum_last_axis = _chosen.sum_last_axis
take_along_last = _chosen.take_along_last
take_rows = _chosen.take_rows
to_numpy = _chosen.to_numpy
uniform = _chosen.uniform
with_shape = _chosen.with_shape
working_method = _chosen.working_method


def each_block(function: Callable[..., Any], *inputs: Any) -> Any:
    """Return `function(*inputs)`, for one that treats each block by itself; see `blockwise`."""
    return blockwise(lambda state, pieces: (state, function(*pieces)), (), inputs)[1]


def is_complex(x: Tensor) -> bool:
    """Tell whether a tensor has complex values."""
    return "complex" in dtype_name(x.dtype)
