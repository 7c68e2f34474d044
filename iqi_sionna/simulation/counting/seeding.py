"""A batch's random stream depends on the seed and its number alone, wherever it runs."""

import threading

import numpy as np
from numpy.typing import NDArray

# Sionna has one random generator for the process, and Keras cannot trace in two threads at once.
EXCLUSIVE = threading.RLock()


def _stream_words(seed: int, batch: int) -> NDArray[np.int64]:
    # TensorFlow takes a small seed as a counter, so neighbouring seeds would overlap.
    words = np.random.SeedSequence(seed, spawn_key=(batch,)).generate_state(4, np.uint64) >> 1
    return words.astype(np.int64)


def stream_state(seed: int, batch: int) -> NDArray[np.int64]:
    """The state of TensorFlow's generator at which a batch starts."""
    return _stream_words(seed, batch)[:3]


def start_stream(seed: int, batch: int) -> None:
    """Set Sionna's generators to the batch's own stream. Hold `EXCLUSIVE` while drawing from it."""
    from sionna.phy import config

    from iqi_sionna.backend.tensors import seed_generators

    word = int(_stream_words(seed, batch)[3])
    config.py_rng.seed(word)
    config.np_rng.bit_generator.state = np.random.PCG64(word).state
    seed_generators(stream_state(seed, batch))
