"""A receiver of your own for the command line. `run.sh` sweeps it on two workers."""

from collections.abc import Callable
from typing import Any

from iqi_sionna import register_receiver


def build(
    resource_grid: Any, num_bits_per_symbol: int, strength: float = 1.0
) -> Callable[..., Any]:
    """Cancels `strength` of the RX image, by making each frame uncorrelated with its mirror."""
    # Imported here, only the workers load the backend. Our layers choose it for Keras.
    from iqi_sionna.layers import DifferentialDetector

    # isort: split
    from keras import ops

    detector = DifferentialDetector(resource_grid, num_bits_per_symbol)

    def receiver(y: Any, no: Any) -> Any:
        image = ops.conj(ops.roll(ops.flip(y, -1), 1, axis=-1))
        correlation = ops.mean(y * ops.conj(image), axis=(3, 4), keepdims=True)
        power = ops.mean(y * ops.conj(y), axis=(3, 4), keepdims=True)
        return detector(y - strength * correlation / (2 * power) * image, no)

    return receiver


# Only a name, for experiment files, needs this.
register_receiver("whitening", build)
