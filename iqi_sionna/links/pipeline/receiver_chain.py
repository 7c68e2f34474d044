"""Builds a kind of receiver as layers, and runs them."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import keras
from keras import ops

from iqi_sionna.backend.tensors import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import BitLayer, ConstellationLayer, layer_class
from iqi_sionna.layers.core.frame_detector import FrameDetector
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.layers.core.recurrent import Compensator, Detector
from iqi_sionna.layers.hardware.iq_imbalance import mirror_grid
from iqi_sionna.links.custom.parts import takes_blocks
from iqi_sionna.spec.payload import Frame
from iqi_sionna.spec.receivers import Receiver


def build_layers(
    kind: Receiver, frame: Frame, options: Mapping[str, Any], hard_out: bool
) -> list[Any]:
    """The receiver's layers. The first one gets `options`."""
    layout, precision = BlockLayout.of(frame.grid), frame.precision
    modulation = psk_or_qam(None, frame.modulation).arguments
    if kind.build:
        defaults = {each.name: each.default for each in kind.options if each.default is not None}
        grid = layout.resource_grid(precision=precision)
        return [kind.build(grid, modulation["num_bits_per_symbol"], **{**defaults, **options})]
    chain: list[keras.layers.Layer] = []
    for make in map(layer_class, kind.layers):
        arguments = {"precision": precision, **({} if chain else options)}
        if issubclass(make, ConstellationLayer):
            arguments |= modulation
        if issubclass(make, BitLayer):
            arguments["hard_out"] = hard_out
        if chain and isinstance(chain[-1], Compensator):
            arguments["overfit"] = chain[-1].overfit
        chain.append(make(layout, **arguments))
    return chain


def run_layers(
    chain: list[Any], layout: BlockLayout, blocks: Quaternion, no: Tensor, csi: tuple[Tensor, ...]
) -> Tensor:
    """Bits or LLRs. Our layers pass blocks on, which spares the grids between them."""
    *compensators, detector = chain
    for layer in compensators:
        blocks = layer.run_blocks(blocks, no)
    if isinstance(detector, Detector):
        return detector.trim(detector.write(detector.run_blocks(blocks, no)), 1)
    if isinstance(detector, FrameDetector) and takes_blocks(detector):
        return detector.run_blocks(blocks, csi, no)
    return detector(materialize(layout.to_grid(blocks)), *csi, no)


def direct_and_image(h: Tensor, responses: Sequence[Any]) -> tuple[Tensor, Tensor]:
    """`P` and `Q` of `Z = P S + Q bar(S)`, from the channel and each mixer's `frame_response`."""

    def then(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (direct, image), (alpha, beta) = first, second
        return (
            alpha * direct + beta * ops.conj(mirror_grid(image)),
            alpha * image + beta * ops.conj(mirror_grid(direct)),
        )

    def on_axis(gain: Tensor, axis: int) -> Tensor:
        """`[batch, antenna, subcarrier]`, or without the batch, among the axes of `h`."""
        shape = [-1, 1, 1, 1, 1, 1, gain.shape[-1]]
        shape[axis] = gain.shape[-2]
        return ops.reshape(gain, shape)

    *at_tx, at_rx = responses
    direct, image = (h * on_axis(gain, 4) for gain in reduce(then, at_tx))
    return then((direct, image), (on_axis(at_rx[0], 2), on_axis(at_rx[1], 2)))
