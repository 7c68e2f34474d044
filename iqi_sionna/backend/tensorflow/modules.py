"""How our Keras layers and their data fit into TensorFlow's own tools."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import tensorflow as tf


class NativeLayer:
    """A base of our layers and links, with what the backend's optimisers and checkpoints need."""

    def show_modules(self, parts: Sequence[Any]) -> None:
        """Let the weights of those parts show that are the backend's modules, and not Keras's."""

    def show_weights(self) -> None:
        """Let a new layer's weights show to the backend's own optimisers, before any call."""


def as_in_inference(part: Any) -> AbstractContextManager[None]:
    """Within, a module of the backend's own neither drops out nor learns its normalisation."""
    return nullcontext()


def is_in_users_graph() -> bool:
    """Tell whether a compiler reads this code that cannot follow Keras's `__call__`."""
    return False


def endless_dataset(batches: Callable[[], Iterator[Any]], example: Any) -> Any:
    """Return a dataset that calls `batches` for each pass. They are all shaped like `example`."""
    specs = tf.nest.map_structure(tf.TensorSpec.from_tensor, example)
    dataset = tf.data.Dataset.from_generator(batches, output_signature=specs)
    return dataset.apply(tf.data.experimental.assert_cardinality(tf.data.INFINITE_CARDINALITY))
