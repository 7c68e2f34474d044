"""A batch's key and its branches. It runs on both backends."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from iqi_sionna.backend import stream
from iqi_sionna.backend.stream import Role
from iqi_sionna.backend.tensors import normal, to_numpy

# isort: split
from sionna.phy import config

SEEDS = st.integers(0, 2**63 - 1)


def drawn(key, role, count=4):
    with stream.drawing_from(key, role):
        return to_numpy(normal([count], "float32"))


def next_draws():
    return to_numpy(normal([2], "float32")).tolist(), config.np_rng.random(), config.py_rng.random()


@given(SEEDS, st.integers(0, 10**9))
def test_a_link_that_is_called_in_a_batch_takes_that_batchs_key(seed, batch):
    stream.start_stream(seed, batch)
    np.testing.assert_array_equal(stream.next_key(), stream.batch_key(seed, batch))
    assert np.all(to_numpy(stream.next_key()) != to_numpy(stream.batch_key(seed, batch)))


@given(SEEDS, st.integers(1, 1000))
def test_what_one_role_draws_leaves_the_others_and_sionnas_generator_alone(seed, count):
    key, config.seed = stream.batch_key(seed, 0), 1
    noise, expected = drawn(key, Role.NOISE), next_draws()
    config.seed = 1
    drawn(key, Role.CHANNEL, count)
    np.testing.assert_array_equal(drawn(key, Role.NOISE), noise)
    assert next_draws() == expected


def test_roles_pieces_batches_and_neighbouring_seeds_are_uncorrelated_at_every_lag():
    keys = [stream.batch_key(*each) for each in ((1, 0), (1, 1), (2, 0))]
    for config.seed in (1, 2):
        keys.append(stream.next_key())
    keys.append(stream.piece_key(keys[0], 1))
    rows = [drawn(keys[0], role, 4096) for role in Role]
    rows += [drawn(key, Role.BITS, 4096) for key in keys[1:]]
    for first, second in itertools.combinations(np.fft.rfft(rows), 2):
        assert np.abs(np.fft.irfft(first * second.conj())).max() < 6 * 4096**0.5


def test_the_generators_come_back_though_a_seed_was_set_meanwhile():
    config.seed = 7
    expected = next_draws()
    config.seed = 7
    with stream.keeping_generators():
        stream.start_stream(1, 2)
        config.seed = 8
    assert config.seed == 7 and next_draws() == expected
