"""Keys and Sionna's generators, on PyTorch. TensorFlow's module says what each function does.

A key stays on the host as a NumPy array, so that seeding from it never waits for a device.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sionna.phy import config


def _generators() -> list[torch.Generator]:
    # Compiled Sionna code and `torch.randn` draw from PyTorch's own generators.
    own = [torch.default_generator, *torch.cuda.default_generators]
    return [*map(config.torch_rng, config.available_devices), *own]


def _seeds(words: Any, count: int) -> list[int]:
    entropy = np.asarray(words).astype(np.uint64)
    return np.random.SeedSequence(entropy.tolist()).generate_state(count, np.uint64).tolist()


def _key_from(generator: torch.Generator) -> Any:
    return torch.randint(2**62, [3], generator=generator, device="cpu").numpy()


def first_key(words: Any) -> Any:
    return _key_from(torch.Generator().manual_seed(_seeds(words, 1)[0]))


def next_key() -> Any:
    return _key_from(config.torch_rng("cpu"))


def seed_generators(words: Any) -> None:
    generators = _generators()
    for generator, seed in zip(generators, _seeds(words, len(generators)), strict=True):
        generator.manual_seed(seed)


@contextmanager
def keeping_generators() -> Iterator[None]:
    # Setting `config.seed` replaces these.
    sionnas, generators = config._torch_rngs, _generators()
    states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        config._torch_rngs = sionnas
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


other_random_stream = keeping_generators


@contextmanager
def drawing_with_key(key: Any) -> Iterator[None]:
    with keeping_generators():
        seed_generators(key)
        yield
