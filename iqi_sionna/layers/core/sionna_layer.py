"""Sionna's blocks in Keras models."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor, hold, other_random_stream
from iqi_sionna.layers.core.base import PhyLayer, serializable
from iqi_sionna.layers.core.saving import part_config, part_from_config


@serializable
class SionnaLayer(PhyLayer):
    """`block(*inputs)` as a Keras layer, since a Sionna block refuses Keras's symbolic tensors.

    Args:
        block: a Sionna block, or any function of tensors. A saved model does not hold it, so
            another program loads it with `custom_objects={layer_name: block}`.

    Inputs and outputs: the block's. A first call on zeros finds their shapes.

    >>> from sionna.phy.channel import AWGN
    >>> from sionna.phy.mapping import Mapper
    >>> bits = keras.Input([8])
    >>> y = SionnaLayer(AWGN())(SionnaLayer(Mapper("qam", 2))(bits), 0.1)
    >>> list(keras.Model(bits, y)(ops.zeros((3, 8))).shape)
    [3, 4]
    """

    def __init__(self, block: Callable[..., Any], **kwargs: Any) -> None:
        if not callable(block):
            raise ValueError(f"SionnaLayer takes a Sionna block or a function, got {block!r}")
        super().__init__(**kwargs)
        hold(self, "block", block)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "block": part_config(self.block, self.name)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        return cls(**{**config, "block": part_from_config(config["block"])})

    def build(self, *_: Any) -> None:
        """The block builds itself."""

    def call(self, *inputs: Tensor) -> Any:
        return self.block(*inputs)

    def compute_output_spec(self, *inputs: Tensor) -> Any:
        def run(unknown: int) -> Any:
            def zeros(x: Any) -> Any:
                if not keras.backend.is_keras_tensor(x):
                    return x
                return ops.zeros([unknown if size is None else size for size in x.shape], x.dtype)

            return self.block(*keras.tree.map_structure(zeros, inputs))

        def spec(first: Tensor, second: Tensor) -> keras.KerasTensor:
            sizes = zip(first.shape, second.shape, strict=True)
            return keras.KerasTensor([a if a == b else None for a, b in sizes], first.dtype)

        with other_random_stream():
            return keras.tree.map_structure(spec, run(24), run(48))

    def _check_symbolic_signals(self, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        """A block may well take real input, such as bits."""
