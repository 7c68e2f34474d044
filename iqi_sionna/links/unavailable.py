"""What the ready-made links' names stand for where there is no TensorFlow."""

from typing import Any

from iqi_sionna.backend import require_tensorflow


class Link:
    """Making one raises an error that says what to do."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        require_tensorflow(type(self).__name__)


class DifferentialLink(Link):
    """It needs TensorFlow."""


class CoherentLink(Link):
    """It needs TensorFlow."""
