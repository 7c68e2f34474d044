"""What tells one version of a user's part from another."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np


class Fingerprint(NamedTuple):
    """Digests of a part's weights and of its computation. The second is empty if it is unknown."""

    weights: str | None
    graph: str


UNKNOWN = Fingerprint(None, "")


def repeatable(trace: Callable[[], Fingerprint]) -> Fingerprint:
    """Return the fingerprint that two traces in a row give, or else `UNKNOWN`."""
    first, second = trace(), trace()
    # A part may build itself in its first call.
    return second if second == first or second == trace() else UNKNOWN


def weights_digest(variables: Iterable[Any]) -> str:
    """Return a digest of their values, in any order."""
    digests = sorted(hashlib.sha256(np.asarray(x).tobytes()).digest() for x in variables)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]
