"""`PairSmoother` on a plain NumPy link. The tests share a layer, which is slow to compile."""

import functools

import keras
import numpy as np
import pytest
from backends import tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from support import complex_normal, plain_encode, plain_receive, with_imbalance

from iqi_sionna import Imbalance
from iqi_sionna.layers import PairSmoother
from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.layers.core.psk import Psk, psk_points
from iqi_sionna.layers.pair.meeting import METRIC_WEIGHT, Message, meet
from iqi_sionna.layers.pair.paths import fresh_paths
from iqi_sionna.layers.pair.turns import fit_reference
from iqi_sionna.links import make_resource_grid
from tools.reference_link import bar, mul, norm2

FRAMES, BLOCKS = 32, 7
GRID = make_resource_grid(1 + BLOCKS)
SEVERE = Imbalance.preset("severe")
SEEDS = st.integers(0, 2**16)


@functools.cache
def smoother():
    return PairSmoother(GRID)


def packets(seed, no, blocks=BLOCKS, antennas=1):
    """The received grids, and the bits as `[frame, block, bit]`."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=(FRAMES, blocks * 124))
    y, _ = plain_receive(rng, plain_encode(psk_points(2)[labels], GRID), SEVERE, no, antennas)
    bits = np.stack([labels >> 1, labels & 1], axis=-1).reshape(FRAMES, blocks, -1)
    return y.astype(np.complex64), bits


def errors(y, bits, no=0.0):
    llrs = smoother()(y, no).numpy().reshape(bits.shape)
    assert np.isfinite(llrs).all()
    return (llrs > 0) != bits


def quaternion(pairs):
    """From `[entry, subcarrier]`, for one frame and one antenna."""
    return Quaternion.from_pairs(tensor(pairs[None, None]))


@pytest.mark.parametrize("argument", ["stateful", "return_state"])
def test_it_cannot_be_made_to_stream(argument):
    with pytest.raises(ValueError, match=r"cannot stream.*PairDetector"):
        PairSmoother(GRID, **{argument: True})


@pytest.mark.parametrize("y", [packets(0, 0)[0], keras.Input([1, 1, 16, 64], dtype="complex64")])
def test_a_call_cannot_ask_it_to_stream(y):
    for arguments in ({"return_state": True}, {"initial_state": np.zeros((FRAMES, 1))}):
        with pytest.raises(ValueError, match="cannot stream"):
            smoother()(y, 0.1, **arguments)


def test_a_frame_without_data_is_refused():
    with pytest.raises(ValueError, match="at least one block of data"):
        smoother()(packets(0, 0)[0][..., :2, :], 0.1)


@pytest.mark.slow
@settings(max_examples=10)
@given(SEEDS, st.integers(-25, 25), st.floats(0, 6))
def test_the_llrs_depend_on_neither_the_gain_nor_an_earlier_call(seed, octaves, other_no):
    (y, _), gain = packets(seed, 0.03), 2.0**octaves
    expected = smoother()(y, 0.03)
    smoother()(y[::-1], other_no)
    np.testing.assert_allclose(smoother()(y * gain, 0.03 * gain**2), expected, atol=0.01)


@pytest.mark.slow
@settings(max_examples=10)
@given(SEEDS, st.sampled_from([0, 1e-6]))
def test_a_clean_packet_arrives_from_its_first_block_on(seed, no):
    # `pair` has about 3e-3 here, nearly all in the first blocks.
    assert errors(*packets(seed, no)).mean() < 1e-4


@pytest.mark.slow
def test_the_decisions_do_not_depend_on_no():
    y, bits = packets(1, 0.1)
    np.testing.assert_array_equal(errors(y, bits, 0.1), errors(y, bits, 10.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("silent", "heard"), [(slice(0, 4), slice(2, 7)), (slice(12, 16), slice(0, 5))]
)
def test_silence_at_either_end_leaves_the_other_blocks_readable(silent, heard):
    y, bits = packets(2, 1e-3)
    y[..., silent, :] = 0
    assert errors(y, bits)[:, heard].mean() < 2e-3


@settings(max_examples=10)
@given(SEEDS)
def test_without_an_overlap_the_meeting_gives_the_exact_likelihood(seed):
    rng = np.random.default_rng(seed)
    paths, variances = complex_normal(rng, 4, 2, 6), rng.uniform(0.1, 1, (4, 6))
    own, opposite = (
        Message(
            *map(quaternion, paths[i : i + 2]),
            *tensor(variances)[i : i + 2, None, None, None, None],
            0.0,
        )
        for i in (0, 2)
    )
    own, opposite = (x._replace(covariance=0 * x.image_variance) for x in (own, opposite))
    metric = meet(Psk(2), own.direct.zeros(), own, opposite).pairs().numpy()[0, 0] / METRIC_WEIGHT

    def log_likelihood(u):
        # A variance spreads over a block's two complex entries.
        direct = norm2(paths[2] - mul(paths[0], u)) / (variances[0] + variances[2])
        image = norm2(paths[3] - mul(paths[1], bar(u))) / (variances[1] + variances[3])
        return -2 * (direct + image[::-1])

    first, second = psk_points(2)[rng.integers(4, size=(2, 2, 6))] / np.sqrt(2)
    np.testing.assert_allclose(
        (metric * (first - second).conj()).real.sum(0),
        log_likelihood(first) - log_likelihood(second),
        atol=1e-9,
    )


@settings(max_examples=10)
@given(SEEDS, st.booleans())
def test_the_fit_at_the_reference_mends_flat_mixers_and_leaves_others(seed, is_flat):
    rng, variance = np.random.default_rng(seed), 1e-3
    direct, error = complex_normal(rng, 2, 2, 62)
    image = 0.25 * np.exp(2j * np.pi * rng.random((2, 1 if is_flat else 62))) * direct
    error *= (variance / 2) ** 0.5
    paths = fresh_paths(quaternion(direct - error))._replace(
        image=quaternion(image + error),
        image_variance=tensor(np.full((1, 1, 1, 1, 62), variance)),
    )
    found = fit_reference(paths)
    left = norm2(found.image.pairs().numpy()[0, 0] - image).mean() / norm2(error).mean()
    assert left < 0.15 if is_flat else 0.8 < left < 1.2
    np.testing.assert_allclose((found.direct + found.image).pairs()[0, 0], direct + image)


@pytest.mark.long
def test_a_packet_of_one_block_is_decided():
    assert errors(*packets(3, 1e-3, blocks=1, antennas=2)).mean() < 0.02


@pytest.mark.slow
def test_antennas_add_up_and_a_silent_or_noisy_one_does_no_harm():
    y, bits = packets(4, 0.05, antennas=2)
    noise = 30 * with_imbalance(
        complex_normal(np.random.default_rng(0), *y[:, :, :1].shape), SEVERE
    )
    alone = errors(y[:, :, :1], bits).mean()
    with_silence, with_noise, with_weak = (
        errors(np.concatenate([y[:, :, :1], x], 2).astype(y.dtype), bits).mean()
        for x in (0 * noise, noise, y[:, :, 1:] + noise / 20)
    )
    assert errors(y, bits).mean() < 0.15 * alone
    assert with_silence == pytest.approx(alone, rel=0.05)
    assert with_noise < 1.3 * alone and with_weak < 1.05 * alone
