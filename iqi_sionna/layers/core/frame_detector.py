"""The base of detectors that take a whole frame at once."""

from collections.abc import Callable
from functools import cached_property

from keras import ops

from iqi_sionna.backend.tensors import Tensor, differentiable
from iqi_sionna.layers.core.base import BitLayer


class FrameDetector(BitLayer):
    """Turns a whole frame into bits or LLRs; a subclass gives `call` and `_detect`."""

    @cached_property
    def detect(self) -> Callable[..., Tensor]:
        """`_detect`, compiled."""
        return differentiable(self._detect)

    def _detect(self, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def noise_or_default(self, no: Tensor | None, y: Tensor, default: float) -> Tensor:
        """Hard decisions can do without `no`."""
        no = ops.array(default) if no is None and self.hard_out else no
        return self.noise_variance(no, None, y.shape[2])
