"""Four functions in single precision, from operations that round in one way.

PyTorch's kernels and Inductor round these functions differently, so a loop's compiled code would
have to stop at each of them. Written out, they are the same in both, and right to four last bits.
"""

import math
from typing import Any

import torch
from torch import fx

from iqi_sionna.backend.torch.recording import Recording, aten, unrecorded

# The first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 0.693359375
_LN2_LOW = math.log(2) - _LN2_HIGH
_LEAST_NORMAL, _BITS_OF_ROOT_HALF = 2.0**-126, 0x3F3504F3


def _series(x: Any, coefficients: list[float]) -> Any:
    """Return the polynomial with these coefficients, from the power 1 up."""
    total = x * coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = (total + coefficient) * x
    return total


def _split_exp(x: Any) -> tuple[Any, Any]:
    """Return `2^(n - 1)` and `exp(r) - 1`, for `x = n log(2) + r` with a small `r`."""
    n = torch.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - n * _LN2_HIGH - n * _LN2_LOW
    half_scale = ((n.to(torch.int32) + 126) << 23).view(torch.float32)
    return half_scale, _series(rest, [1 / math.factorial(k) for k in range(1, 8)])


def exp(x: Any) -> Any:
    """Results below 1e-37 are 0."""
    half_scale, rest = _split_exp(x.clamp(-86.0, 89.0))
    return torch.where(x < -86.0, 0.0, (rest + 1) * 2 * half_scale)


def tanh(x: Any) -> Any:
    half_scale, rest = _split_exp(2 * x.clamp(-10.0, 10.0))
    less_one = 2 * half_scale * rest + (2 * half_scale - 1)
    return less_one / (less_one + 2)


def log(x: Any) -> Any:
    is_tiny = x < _LEAST_NORMAL
    bits = torch.where(is_tiny, x * 2.0**24, x).view(torch.int32)
    # That leaves a mantissa between the roots of 1/2 and 2, where the series of artanh is short.
    n = (bits - _BITS_OF_ROOT_HALF) >> 23
    mantissa = (bits - (n << 23)).view(torch.float32)
    ratio = (mantissa - 1) / (mantissa + 1)
    artanh = ratio + ratio * _series(ratio * ratio, [1 / k for k in (3, 5, 7, 9)])
    y = 2 * artanh + (n.float() - 24 * is_tiny.float()) * math.log(2)
    y = torch.where(x > 0, y, torch.where(x == 0, -math.inf, math.nan))
    return torch.where(x == math.inf, x, y)


def sqrt(x: Any) -> Any:
    return torch.where((x == 0) | (x == math.inf), x, x * torch.rsqrt(x))


_WRITTEN_OUT = {aten.exp.default: exp, aten.tanh.default: tanh}
_WRITTEN_OUT |= {aten.log.default: log, aten.sqrt.default: sqrt}


def write_out(graph: fx.Graph) -> None:
    """Put these functions in place of PyTorch's own, wherever a graph has those."""
    for node in list(graph.nodes):
        if node.target in _WRITTEN_OUT and node.meta["dtypes"] == {torch.float32}:
            with graph.inserting_before(node):
                output = graph.graph_copy(*_graph_of(node))
            node.replace_all_uses_with(output[0])


def _graph_of(node: fx.Node) -> tuple[fx.Graph, dict[fx.Node, Any]]:
    with unrecorded(), torch.no_grad():
        recording, function = Recording(), _WRITTEN_OUT[node.target]
        recording.run(lambda x: [function(x)], [torch.ones(2, dtype=torch.float32, device="cpu")])
    (x,) = recording.graph.find_nodes(op="placeholder")
    return recording.graph, {x: node.args[0]}
