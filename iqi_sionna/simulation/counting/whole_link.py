"""A link that is known by calling it: any function `(batch_size, ebno_db) -> (bits, bits_hat)`."""

from typing import Any

import numpy as np
from keras import ops

from iqi_sionna._support.checks import not_finite
from iqi_sionna._support.warnings import warn
from iqi_sionna.backend.tensors import Tensor, to_numpy
from iqi_sionna.channels.batch import as_batch
from iqi_sionna.links import Link
from iqi_sionna.links.custom.parts import is_ours, signature_of
from iqi_sionna.simulation.counting.seeding import EXCLUSIVE, start_stream
from iqi_sionna.spec.parts import name_of


def runs_its_pipeline(link: Any) -> bool:
    """Whether it is one of our links, with no `call` of a subclass in the way."""
    is_link = isinstance(link, Link) and type(link).__call__ is Link.__call__
    return is_link and getattr(link.call, "__func__", None) is Link.call


def call_as_given(link: Any, batch_size: int, axis: str, db: Any) -> tuple[Tensor, Tensor]:
    """The link's own outputs."""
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
    """Their names, as far as they can be read."""
    return list(signature.parameters) if (signature := signature_of(function)) else []


def hard_decisions(pipeline: Any, estimate: Tensor) -> Tensor:
    """Of one of our links' outputs. A soft one passes NaN on, as it has gradients."""
    if np.isnan(estimate).any():
        layers = (x for stage in pipeline.stages for x in stage.layers if not is_ours(x))
        raise ValueError(not_finite(" or ".join(map(name_of, layers)) or "the link"))
    return ops.cast(estimate > 0, estimate.dtype)


def call_link(
    link: Any, seed: int, batch: int, batch_size: int, axis: str, db: float
) -> tuple[Tensor, Tensor]:
    """The bits of one batch, and their hard estimates."""
    with EXCLUSIVE:
        start_stream(seed, batch)
        if isinstance(link, Link):
            with as_batch(seed, batch):
                bits, estimate = call_as_given(link, batch_size, axis, db)
            return bits, hard_decisions(link.pipeline, estimate)
        bits, estimate = call_as_given(link, batch_size, axis, db)
    bits, estimate = (to_numpy(x).astype(np.float32) for x in (bits, estimate))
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
