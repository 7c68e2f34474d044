"""Mixers on tensors that are neither a grid nor Sionna's time samples."""

import keras
import numpy as np
import pytest
from backends import in_graph, tf
from hypothesis import given
from hypothesis.extra.numpy import array_shapes
from keras import ops

from iqi_sionna import Imbalance
from iqi_sionna.layers import PreDistorter, RxIQI, TxIQI

ALPHA, BETA, GAMMA = 0.9 + 0.1j, 0.2 - 0.1j, 0.1 + 0.2j
MIXER = Imbalance(ALPHA, BETA)


def samples(*shape):
    return np.asarray(np.random.default_rng(0).normal(size=(*shape, 2)) @ [1, 1j], "complex64")


def mixed(x):
    return ALPHA * x + BETA * x.conj()


def predistorted(x):
    return (x - GAMMA * x.conj()) / np.sqrt(1 + abs(GAMMA) ** 2)


def assert_same(actual, expected):
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, atol=1e-5)


@given(array_shapes(min_dims=0, max_dims=7, max_side=3).filter(lambda shape: len(shape) != 5))
def test_every_rank_but_a_grids_is_mixed_sample_by_sample(shape):
    x = samples(*shape)
    assert_same(TxIQI(MIXER)(x), mixed(x))
    assert_same(RxIQI(MIXER)(x), mixed(x))
    assert_same(PreDistorter(GAMMA)(x), predistorted(x))


def test_rank_5_is_a_grid_whose_image_lands_on_the_mirror():
    x = samples(2, 1, 2, 3, 5)
    assert_same(TxIQI(MIXER)(x), ALPHA * x + BETA * x[..., ::-1].conj())


@pytest.mark.tensorflow
def test_plain_symbols_of_unknown_shape_pass_a_saved_model_under_xla(tmp_path):
    symbols = keras.Input([None], dtype="complex64")
    y, state = TxIQI(MIXER)(PreDistorter(GAMMA)(symbols), return_state=True)
    assert (y.shape, state.shape) == ((None, None), (None, 0))
    keras.Model(symbols, RxIQI(MIXER)(y, initial_state=state)).save(tmp_path / "model.keras")
    model, x = keras.saving.load_model(tmp_path / "model.keras"), samples(8, 100)
    signature = [tf.TensorSpec([None, None], "complex64")]
    compiled = tf.function(lambda x: model(x), input_signature=signature, jit_compile=True)
    assert_same(compiled(x), mixed(mixed(predistorted(x))))


@pytest.mark.parametrize("shape", [(9,), (3, 9), (3, 2, 9)])
def test_plain_samples_stream_in_pieces_of_any_length(shape):
    x, layer, stateful = samples(*shape), RxIQI(MIXER), RxIQI(MIXER, stateful=True)
    first, state = layer(x[..., :4], return_state=True)
    assert_same(ops.concatenate([first, layer(x[..., 4:], initial_state=state)], -1), mixed(x))
    pieces = stateful(x[..., :4]), in_graph(stateful, jit_compile=True)(x[..., 4:])
    assert_same(ops.concatenate(pieces, -1), mixed(x))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: TxIQI(MIXER.with_filters([1, 0.1])), "branch filters"),
        (lambda: RxIQI(MIXER.with_filters(skew=0.1), stateful=True), "a skew"),
        (lambda: RxIQI([MIXER, "severe"]), "a value for each antenna"),
        (lambda: PreDistorter([0.1, 0.2]), "a value for each antenna"),
    ],
)
def test_a_mixer_that_must_know_the_axes_says_why(make, reason):
    for x in (samples(2, 2, 8), keras.Input([8], dtype="complex64")):
        with pytest.raises(ValueError, match=f"expects a grid .* as it has .*{reason}"):
            make()(x)
