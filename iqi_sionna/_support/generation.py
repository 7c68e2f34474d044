"""Marks the times between which a user's parts may have changed."""

import uuid

_generation = uuid.uuid4()


def parts_may_have_changed() -> None:
    """Have every link look at its parts afresh before it is next used."""
    global _generation
    _generation = uuid.uuid4()


def generation() -> uuid.UUID:
    """It changes with each call of `parts_may_have_changed`."""
    return _generation
