"""A link that is known by calling it: any function `(batch_size, ebno_db) -> (bits, bits_hat)`."""

from typing import Any

import numpy as np
import tensorflow as tf

from iqi_sionna._support.backend import Tensor
from iqi_sionna.links.link import Link
from iqi_sionna.simulation.execution.seeding import EXCLUSIVE, start_stream


def runs_its_pipeline(link: Any) -> bool:
    """Whether it is one of our links, with no `call` of a subclass in the way."""
    is_link = isinstance(link, Link) and type(link).__call__ is Link.__call__
    return is_link and getattr(link.call, "__func__", None) is Link.call


def call_link(
    link: Any, seed: int, batch: int, batch_size: int, axis: str, db: float
) -> tuple[Tensor, Tensor]:
    """The bits of one batch, and their hard estimates."""
    with EXCLUSIVE:
        start_stream(seed, batch)
        if isinstance(link, Link):
            bits, estimate = link(batch_size, **{axis: db})
            return bits, estimate if link.hard_out else tf.cast(estimate > 0, bits.dtype)
        if axis != "ebno_db":
            raise ValueError("only this package's links take snr_db: give ebno_db")
        bits, estimate = link(batch_size, tf.constant(db, tf.float32))
    bits, estimate = np.asarray(bits, np.float32), np.asarray(estimate, np.float32)
    if bits.shape != estimate.shape or bits.shape[:1] != (batch_size,):
        raise ValueError(
            f"a link must return bits and bits_hat of one shape [{batch_size}, ...], "
            f"got {list(bits.shape)} and {list(estimate.shape)}"
        )
    if np.any((estimate != 0) & (estimate != 1)):
        raise ValueError("a link must return bits_hat as 0 and 1, not as LLRs")
    if np.any((bits != 0) & (bits != 1)):
        raise ValueError("a link must return its bits as 0 and 1")
    return bits, estimate
