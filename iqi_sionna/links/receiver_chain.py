"""Builds a kind of receiver as layers, and runs them."""

from collections.abc import Mapping
from typing import Any

import keras
import tensorflow as tf

from iqi_sionna import layers
from iqi_sionna._support.backend import Tensor, materialize
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.base import layer_class
from iqi_sionna.layers.core.frame_detector import FrameDetector
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.recurrent import Compensator, DecisionLayer, Detector
from iqi_sionna.layers.hardware.iq_imbalance import mirror_grid
from iqi_sionna.model.receivers import NO_OWN_QAM, Receiver


def build_layers(
    kind: Receiver,
    layout: BlockLayout,
    *,
    modulation: Mapping[str, Any],
    options: Mapping[str, Any],
    hard_out: bool,
    precision: str,
) -> list[Any]:
    """The receiver's layers. The first one gets `options`."""
    if kind.build:
        if "constellation" in modulation:
            raise ValueError(NO_OWN_QAM)
        defaults = {each.name: each.default for each in kind.options if each.default is not None}
        grid = layout.resource_grid(precision=precision)
        return [kind.build(grid, modulation["num_bits_per_symbol"], **{**defaults, **options})]
    chain: list[keras.layers.Layer] = []
    for make in map(layer_class, kind.layers):
        arguments = {"precision": precision, **({} if chain else options)}
        if issubclass(make, DecisionLayer | FrameDetector):
            arguments |= modulation
        if issubclass(make, Detector | FrameDetector):
            arguments["hard_out"] = hard_out
        if chain and isinstance(chain[-1], Compensator) and chain[-1].overfit:
            arguments["overfit"] = chain[-1].overfit
        chain.append(make(layout, **arguments))
    return chain


def run_layers(
    chain: list[Any], layout: BlockLayout, blocks: Quaternion, no: Tensor, known: tuple[Tensor, ...]
) -> Tensor:
    """Bits or LLRs. Our layers pass blocks on, which spares the grids between them."""
    *compensators, detector = chain
    for layer in compensators:
        blocks = layer.run_blocks(blocks, no)
    if isinstance(detector, Detector):
        return detector.trim(detector.write(detector.run_blocks(blocks, no)), 1)
    return detector(materialize(layout.to_grid(blocks)), *known, no)


def direct_and_image(
    h: Tensor, tx: layers.TxIQI, rx: layers.RxIQI, predistorter: layers.PreDistorter | None
) -> tuple[Tensor, Tensor]:
    """`P` and `Q` of `Z = P S + Q bar(S)`, shaped like the frequency response `h`."""

    def then(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        (direct, image), (alpha, beta) = first, second
        return (
            alpha * direct + beta * tf.math.conj(mirror_grid(image)),
            alpha * image + beta * tf.math.conj(mirror_grid(direct)),
        )

    size = h.shape[-1]
    sent = tx.response(size)
    if predistorter is not None:
        sent = then(predistorter.response(size), sent)
    alpha, beta = (gain[:, None, None, None] for gain in rx.response(size))
    return then((h * sent[0][:, None], h * sent[1][:, None]), (alpha, beta))
