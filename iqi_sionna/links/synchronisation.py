"""`sync="blind"`: the stages between the RX mixer and the receiver."""

from typing import Any

import numpy as np
import tensorflow as tf
from keras import ops

from iqi_sionna._support.backend import Tensor, compiled, make_complex, materialize
from iqi_sionna.layers import (
    DCCanceller,
    Estimates,
    ImageCanceller,
    PhaseTracker,
    PilotPhaseSmoother,
    PilotPhaseTracker,
    Synchroniser,
)
from iqi_sionna.layers.core import rx_image
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.sample_layer import phasor
from iqi_sionna.model.link_spec import SyncSpec


def sync_layers(spec: SyncSpec) -> list[Any]:
    """In the signal's order."""
    layout, pilots, precision = spec.frame.grid, spec.pilots, spec.frame.precision
    shared: dict[str, Any] = {"constellation": spec.frame.modulation, "precision": precision}
    shared |= pilots.options if pilots else {}
    tracker: Any = PilotPhaseTracker if pilots else PhaseTracker
    if pilots and pilots.tracking_pilots:
        tracker = PilotPhaseSmoother
    return [
        DCCanceller(precision=precision),
        ImageCanceller(precision=precision),
        Synchroniser(layout, precision=precision),
        tracker(layout, **shared),
    ]


def synchronise(layers: list[Any], samples: Tensor, no: Tensor) -> Quaternion:
    """The blocks in a frame's samples."""
    *front_end, tracker = layers
    for layer in front_end:
        samples = materialize(layer(samples))
    return tracker.run_blocks(tracker.layout.to_blocks(samples), no)


class SyncedEstimator:
    """The estimates of a compensator behind `sync_layers`, which have taken the RX image away.

    Their own `gamma_r` errs by the TX image's improperness `B`, times the mean `m` of the
    `exp(2j phase)` that they then turn back. `pb` finds that error times its own mean of
    `exp(-2j phase)`, and the grid keeps the improperness `B (1 - |m|^2)`. Together these give `B`.
    """

    def __init__(self, layers: list[Any], compensator: Any) -> None:
        self._layers, self._compensator = layers, compensator
        self._front_end = compiled(self._run)

    def __call__(self, samples: Tensor) -> Estimates:
        grid, *parts = self._front_end(samples)
        gamma_r, improper, turns = (np.asarray(part) for part in parts)
        found = self._compensator.track(grid)
        error = np.zeros_like(found.gamma_r)
        # `rx-only` takes the TX for perfect, and then there is no error.
        if startup := getattr(self._compensator, "startup_blocks", 0):
            turns = turns.reshape(len(turns), -1, 2).mean(axis=2, keepdims=True)
            weights = np.arange(turns.shape[1])[:, None]
            weights = weights * (weights < startup) + 1e-9
            own = np.cumsum(weights * turns.conj(), axis=1) / np.cumsum(weights, axis=0)
            mean = turns.mean(axis=1, keepdims=True)
            error = (found.gamma_r - improper[:, None]) * mean / (1 - abs(mean) ** 2 + mean * own)
        gamma_r = (gamma_r[:, None] + error) / (1 + gamma_r[:, None].conj() * error)
        return Estimates(gamma_r, found.gamma_t_squared)

    def _run(self, samples: Tensor) -> tuple[Tensor, ...]:
        dc, image, synchroniser, tracker = self._layers
        layout = synchroniser.layout
        cleaned, image_state = image(dc(samples), return_state=True)
        grid, state = synchroniser.run_frame(cleaned)
        phases = tracker.phases(grid)
        grid = materialize(grid * phasor(-phases)[:, None, None, :, None])
        middles = np.arange(layout.num_ofdm_symbols) * layout.symbol_length + layout.fft_size / 2
        times = (synchroniser.window_start(state)[:, None] + middles) / layout.bandwidth
        offset = synchroniser.cfo_hz(state)[:, None]
        turns = phasor(2 * phases + 4 * np.pi * offset * times)
        # Within a symbol it turns too.
        within = tf.experimental.numpy.sinc(2 * offset * layout.symbol_length / layout.bandwidth)
        sums = ops.sum(rx_image.block_sums(Quaternion(layout.to_blocks(grid).parts[1:])), axis=0)
        improper = make_complex(*rx_image.gamma_r(sums))[..., 0, 0, 0]
        return grid, image.gamma_r(image_state), improper, turns * ops.cast(within, grid.dtype)
