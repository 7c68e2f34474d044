"""How often blind sync misses a frame's first symbol or its carrier offset."""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iqi_sionna.backend.stream import batch_key
from iqi_sionna.backend.tensors import Tensor, compiled, constant
from iqi_sionna.links.pipeline.pipeline import Pipeline
from iqi_sionna.simulation.experiment.settings import Settings

# isort: split
from keras import ops

LINK = {"tx_iqi": "severe", "rx_iqi": "severe", "channel": "itu-va", "speed_kmh": 200}
LINK |= {"cfo_hz": -1e5, "dc_offset_db": -15, "timing_offset": 77, "sync": "blind"}
LINK |= {"domain": "time"}
BATCH_SIZE = 10


def missed(receiver: str, snrs_db: Sequence[float], batches: range, seed: int) -> NDArray[Any]:
    """The number of frames at each SNR."""
    link = Pipeline(Settings(**LINK, receiver=receiver, snr_db=0, warmup_blocks=100).link())
    grid = link.spec.frame.grid

    @compiled
    def is_missed(samples: Tensor) -> Tensor:
        frame = link.receive.sync.acquired(samples)
        error = frame.offset * grid.fft_size - LINK["cfo_hz"] / grid.subcarrier_spacing
        start = frame.phases[0, :, :, :1] / (2 * np.pi * frame.offset) - grid.fft_size / 2
        # The window belongs within the first symbol's prefix.
        early = LINK["timing_offset"] + grid.cyclic_prefix_length - start
        return (ops.abs(error) > 0.1) | (early < -0.5) | (early > grid.cyclic_prefix_length)

    counts = np.zeros(len(snrs_db), int)
    for batch in batches:
        stream = batch_key(seed, batch)
        draw = link.draw.run(BATCH_SIZE, None, stream)
        signal = link.transmit.run(draw.bits, draw.channel, stream)
        for index, snr_db in enumerate(snrs_db):
            no = constant(10 ** (-snr_db / 10), "float32")
            samples = link.receive.run(signal, draw.noise, no, stream, before_sync=True)
            counts[index] += np.sum(is_missed(samples))
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--receiver", default="coherent-wl", help="it decides the waveform")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[10, 25])
    parser.add_argument("--frames", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    batches = range(arguments.frames // BATCH_SIZE)
    found = missed(arguments.receiver, arguments.snr_db, batches, arguments.seed)
    for snr, count in zip(arguments.snr_db, found, strict=True):
        print(f"{snr:g} dB: {count} of {len(batches) * BATCH_SIZE} frames")
