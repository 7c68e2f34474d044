"""What tells one version of a user's part from another."""

import hashlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np


class Fingerprint(NamedTuple):
    """Digests of a part's weights and of its computation. The second is empty if it is unknown."""

    weights: str | None
    graph: str


UNKNOWN = Fingerprint(None, "")


def weights_digest(variables: Iterable[Any]) -> str:
    """Return a digest of their values, in any order."""
    digests = sorted(hashlib.sha256(np.asarray(x).tobytes()).digest() for x in variables)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12]
