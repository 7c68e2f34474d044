"""The base of detectors that take a whole frame at once."""

from collections.abc import Callable, Sequence
from functools import cached_property

from keras import ops

from iqi_sionna.backend.tensors import Tensor, differentiable
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import BitLayer


class FrameDetector(BitLayer):
    """Turns a whole frame into bits or LLRs; a subclass gives `call` and `_detect`."""

    @cached_property
    def detect(self) -> Callable[..., Tensor]:
        """Return `_detect` compiled, which gives NaN bits for a frame that is not finite."""
        return differentiable(self._detect_with_nan)

    def run_blocks(self, blocks: Quaternion, channels: Sequence[Tensor], no: Tensor) -> Tensor:
        """Return what `call` does, without its search for NaN. Links check their own signals."""
        no = self.noise_variance(no, None, blocks.parts.shape[2])
        return self._detect(blocks, *(ops.cast(h, self.cdtype) for h in channels), no)

    def _detect_with_nan(self, y: Tensor, *inputs: Tensor) -> Tensor:
        *channels, no = inputs
        output = self._detect(self.layout.to_blocks(y), *inputs)
        return self.with_nan_of(output, [y, *channels], no) if self.hard_out else output

    def _detect(self, blocks: Quaternion, *inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def noise_or_default(self, no: Tensor | None, y: Tensor, default: float) -> Tensor:
        """Return `no` as a real factor. Hard decisions take `default` if it is not given."""
        no = ops.array(default) if no is None and self.hard_out else no
        return self.noise_variance(no, None, y.shape[2])
