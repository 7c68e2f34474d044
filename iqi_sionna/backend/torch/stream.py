"""Keys and Sionna's generators, on PyTorch. TensorFlow's module says what each function does.

A key stays on the host, so that seeding from it never waits for a device.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from keras import ops
from sionna.phy import config

from iqi_sionna._support.exclusive import EXCLUSIVE
from iqi_sionna.backend.torch.recording import current_recording, unrecorded
from iqi_sionna.backend.torch.tensors import Tensor

GENERATOR = "sionna.phy.config.torch_rng()"


def _own_generators() -> list[torch.Generator]:
    """Return PyTorch's own, which compiled Sionna code and `torch.randn` draw from."""
    return [torch.default_generator, *torch.cuda.default_generators]


def _sionnas_generators() -> list[torch.Generator]:
    return [*map(config.torch_rng, config.available_devices)]


def _seeds(words: Any) -> list[int]:
    entropy = np.asarray(words.tolist()).astype(np.uint64)
    return np.random.SeedSequence(entropy.tolist()).generate_state(4, np.uint64).tolist()


def _seed(generators: list[torch.Generator], on_host: int, on_gpus: int) -> None:
    # All GPUs get one seed, so that the frames do not depend on which of them runs.
    for index, generator in enumerate(generators):
        generator.manual_seed(on_gpus if index else on_host)


def _key_from(generator: torch.Generator) -> Tensor:
    return torch.randint(2**62, [3], generator=generator, device="cpu")


def as_key(words: Any) -> Tensor:
    return torch.tensor(words, device="cpu")


def first_key(words: Any) -> Tensor:
    return _key_from(_generator_for(words))


def next_key() -> Tensor:
    return _key_from(config.torch_rng("cpu"))


def random_words() -> Tensor:
    drawn = torch.randint(-(2**31), 2**31, [2], generator=config.torch_rng("cpu"), device="cpu")
    return ops.cast(drawn, "int32")


def seed_generators(words: Any) -> None:
    seeds = _seeds(words)
    _seed(_sionnas_generators(), *seeds[:2])
    _seed(_own_generators(), *seeds[2:])


@contextmanager
def keeping_generators() -> Iterator[None]:
    # Setting `config.seed` replaces these.
    sionnas, generators = config._torch_rngs, _sionnas_generators() + _own_generators()
    with unrecorded():
        states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        config._torch_rngs = sionnas
        with unrecorded():
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)


@contextmanager
def other_random_stream() -> Iterator[None]:
    with unrecorded(), keeping_generators():
        seed_generators(np.zeros(3, int))
        yield


def _generator_for(key: Tensor) -> torch.Generator:
    return torch.Generator().manual_seed(_seeds(key)[0])


@contextmanager
def drawing_with_key(key: Tensor) -> Iterator[None]:
    """Sionna shares PyTorch's own generators here. A replay has one of its own in their place."""
    with EXCLUSIVE, keeping_generators(), ExitStack() as stack:
        with unrecorded():
            _seed(_own_generators(), *_seeds(key)[:2])
        config._torch_rngs = dict(zip(config.available_devices, _own_generators(), strict=True))
        if recording := current_recording():
            stack.enter_context(recording.drawing_with(_generator_for, key))
        yield
