"""A link's frames with a deep fade in their counted blocks."""

import numpy as np

from iqi_sionna._support.backend import Tensor, compiled
from iqi_sionna._support.stream import branched
from iqi_sionna.channels.deep_fades import DeepFades, Mixture
from iqi_sionna.channels.tapped_delay_line import TappedDelayLine
from iqi_sionna.links.link import Link, Paths
from iqi_sionna.model.sampling import NEEDS_GAUSSIAN

# Of a batch's random stream, past those of the impairments.
_BRANCH = 100


class FadedFrames:
    """Gives the `paths` that `link.draw` takes, each frame with its weight."""

    def __init__(self, link: Link) -> None:
        model, medium = link.channel_model, link.propagation
        if type(model) is not TappedDelayLine:
            raise ValueError(f"sampling: {NEEDS_GAUSSIAN}. A {type(model).__name__} is not")
        counted = np.arange(1 + link.warmup_blocks, link.layout.num_blocks)
        responses = medium.path_responses(np.array(model.profile.delays))
        self._fades = DeepFades(medium.sampler, responses, medium.block_middles(counted))
        self._points, self._mixtures = link.alphabet.points, dict[float, Mixture]()
        self._draw = compiled(
            lambda size, mixture, stream: self._fades.draw(size, mixture, branched(stream, _BRANCH))
        )

    def draw(self, batch_size: int, no: float, stream: Tensor) -> tuple[Paths, Tensor]:
        """The fades suit the noise variance `no`. The link may draw from the same `stream`."""
        if no not in self._mixtures:
            self._mixtures[no] = self._fades.mixture(no, self._points)
        return self._draw(batch_size, self._mixtures[no], stream)
