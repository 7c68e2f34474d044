"""A link that is known by calling it: any function `(batch_size, ebno_db) -> (bits, bits_hat)`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from keras import ops
from numpy.typing import NDArray

from iqi_sionna._support.checks import not_finite
from iqi_sionna._support.exclusive import EXCLUSIVE
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.programs import fft_slots, without_gradients
from iqi_sionna.backend.stream import start_stream
from iqi_sionna.backend.tensors import Tensor, to_numpy
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.links import Link
from iqi_sionna.links.coding.error_counts import count_errors
from iqi_sionna.links.custom.parts import is_ours, signature_of
from iqi_sionna.simulation.counting.job import Batch, Job
from iqi_sionna.simulation.results.points import LinkInfo
from iqi_sionna.spec.parts import name_of


@dataclass
class CalledPoint:
    """A point whose link runs whole, one batch at a time, and shares nothing."""

    job: Job
    link: Any
    info: LinkInfo
    route: tuple[int, ...] = ()
    _has_counted: bool = False

    def counts(self, batch: Batch) -> NDArray[Any]:
        """Return the bit errors and the block errors, `[2, frame]`."""
        bits, estimate = call_link(self.link, batch, self.job.axis, self.job.db)
        sizes = frame_sizes(bits)
        if sizes["bits_per_frame"] != self.info.bits_per_frame:
            if self._has_counted:
                raise ValueError(
                    f"the frames of {self.job.name!r} change their size from batch to batch at "
                    "one SNR. Return the same number of bits in each"
                )
            # A frame may grow with the SNR, as with adaptive modulation.
            self.info = self.info.model_copy(update=sizes)
        self._has_counted = True
        return to_numpy(count_errors(bits > 0, estimate > 0, self.info.blocks_per_frame))


def frame_sizes(bits: Tensor) -> dict[str, Any]:
    """Return the fields of `LinkInfo` that a link's bits tell. Their last axis is a block."""
    shape = tuple(bits.shape[1:])
    count = math.prod(shape)
    blocks, burst = math.prod(shape[:-1]), max(count / 2, 1)
    return {"bits_per_frame": count, "blocks_per_frame": blocks, "burst": burst}


def runs_its_pipeline(link: Any) -> bool:
    """Tell whether it is one of our links, with no `call` of a subclass in the way."""
    is_link = isinstance(link, Link) and type(link).__call__ is Link.__call__
    return is_link and getattr(link.call, "__func__", None) is Link.call


def call_as_given(link: Any, batch_size: int, axis: str, db: Any) -> tuple[Tensor, Tensor]:
    """Return the link's own outputs."""
    if isinstance(link, Link):
        return link(batch_size, **{axis: db})
    db, arguments = ops.cast(db, "float32"), arguments_of(link)
    if axis == "snr_db" and axis not in arguments:
        raise ValueError(f"{name_of(link)} has no argument snr_db: give it one, or give ebno_db")
    is_second = arguments[1:2] == [axis] or axis not in arguments
    if is_second and arguments[1:2] == ["snr_db"] and axis == "ebno_db":
        warn(f"{name_of(link)} gets Eb/N0 as its argument snr_db. If that is an SNR, sweep snr_db")
    return link(batch_size, db) if is_second else link(batch_size, **{axis: db})


def arguments_of(function: Any) -> list[str]:
    """Return the names of its arguments, as far as they can be read."""
    signature = signature_of(function)
    return list(signature.parameters) if signature else []


def call_link(link: Any, batch: Batch, axis: str, db: float) -> tuple[Tensor, Tensor]:
    """Return the bits of one batch, and their hard estimates."""
    with EXCLUSIVE, fft_slots(), without_gradients():
        start_stream(batch.seed, batch.number)
        if isinstance(link, Link):
            with as_batch(batch.seed, batch.number):
                bits, estimate = call_as_given(link, batch.size, axis, db)
            return bits, _hard_decisions(link, estimate)
        return _checked(link, batch.size, call_as_given(link, batch.size, axis, db))


def _hard_decisions(link: Link, estimate: Tensor) -> Tensor:
    # A soft output passes NaN on, as it has gradients.
    if np.isnan(to_numpy(estimate)).any():
        layers = (x for stage in link.pipeline.stages for x in stage.layers if not is_ours(x))
        raise ValueError(not_finite(" or ".join(map(name_of, layers)) or "the link"))
    return ops.cast(estimate > 0, estimate.dtype)


def _checked(link: Any, batch_size: int, outputs: Any) -> tuple[Tensor, Tensor]:
    try:
        sent, decided = outputs
    except (TypeError, ValueError):
        raise ValueError("a link must return two tensors, bits and bits_hat") from None
    bits, estimate = (to_numpy(x).astype(np.float32) for x in (sent, decided))
    if bits.shape != estimate.shape or bits.shape[:1] != (batch_size,):
        raise ValueError(
            f"a link must return bits and bits_hat of one shape [{batch_size}, ...], "
            f"got {list(bits.shape)} and {list(estimate.shape)}"
        )
    if not np.isfinite(estimate).all():
        raise ValueError(not_finite(f"the link {name_of(link)}"))
    if np.any((estimate != 0) & (estimate != 1)):
        raise ValueError("a link must return bits_hat as 0 and 1, not as LLRs")
    if np.any((bits != 0) & (bits != 1)):
        raise ValueError("a link must return its bits as 0 and 1")
    return bits, estimate
