"""Inputs of an unusual size, shape or type give the right result, or a message."""

import keras
import numpy as np
import pytest
from backends import identity, in_graph, tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from sionna.phy import config
from support import complex_normal

from iqi_sionna import Imbalance, ModelWarning, layers, theory
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.links.coding.frame_code import FrameCode
from iqi_sionna.links.pipeline.stage import Stage

GRID = make_resource_grid(3, 8)
FILTERED = Imbalance.preset("severe").with_filters([1, 0.3, -0.1], [0.9, -0.2])


@pytest.mark.statistical
def test_a_frame_beyond_2_to_the_24_bits_is_deinterleaved():
    code = FrameCode(2**24 + 2**16, 0.5, 1024, True, "single")
    # With the code itself taken out, what is left must give back the positions of the bits.
    code.k, code._encoder, code._decoder = code.n, identity, identity
    positions = ops.arange(2**24 + 2**16)[None]
    sent = code.encode(positions)
    assert np.mean(sent == positions) < 1e-5
    np.testing.assert_array_equal(np.ravel(code.decode(sent)), positions[0])


@pytest.mark.parametrize(
    ("capacity", "rate"), [(992, 948 / 1024), (1024, 0.926), (248, 948 / 1024), (128, 0.926)]
)
def test_the_highest_rate_of_5g_decodes(capacity, rate, capsys):
    code = FrameCode(capacity, rate, 1024, True, "single")
    bits = tensor(np.random.default_rng(0).integers(2, size=(2, capacity)), "float32")
    decoded = code.decode(20 * code.encode(bits) - 10)
    np.testing.assert_array_equal(decoded, code.message(bits))
    assert 948 / 1024 - 1 / capacity < code.k / code.n <= 948 / 1024
    assert not capsys.readouterr().out


@pytest.mark.parametrize(("frames", "shape"), [(1, [3]), (2, [3]), (2, [1, 1, 2]), (3, [3, 2])])
def test_levels_that_are_not_one_for_each_frame_are_refused(frames, shape):
    with pytest.raises(ValueError, match="one for each of the batch's frames"):
        DifferentialLink(num_blocks=2)(frames, ops.zeros(shape))


def test_each_frame_can_have_a_level_of_its_own():
    config.seed = 1
    bits, bits_hat = DifferentialLink(num_blocks=2)(4000, snr_db=np.tile([3.0, 12.0], 2000))
    measured = np.mean(np.reshape(bits != bits_hat, (2000, 2, -1)), axis=(0, 2))
    np.testing.assert_allclose(measured, theory.exact_ber([3, 12], 2), rtol=0.06)


@pytest.mark.parametrize("shape", [(3,), (1, 1, 2)])
def test_a_noise_variance_for_other_frames_or_antennas_is_refused(shape):
    with pytest.raises(ValueError, match=r"no as a scalar, \[1\] or \[1, 1, 1\]"):
        layers.DifferentialDetector(GRID)(np.ones((1, 1, 1, 6, 8), np.complex64), np.ones(shape))


def test_a_real_input_for_any_signal_warns():
    y, real = keras.Input((1, 1, 6, 8), dtype="complex64"), keras.Input((1, 1, 6, 8))
    for call, name in (
        (lambda: layers.RxIQI()(real), "inputs"),
        (lambda: keras.Sequential([real, layers.WLCompensator(GRID)]), "inputs"),
        (lambda: layers.CoherentDetector(GRID)(y, h=keras.Input((1, 1, 1, 2, 1, 8))), "h"),
    ):
        with pytest.warns(ModelWarning, match=f"gets {name} as float32.*dtype='complex64'"):
            call()


def samples(length=600):
    return complex_normal(np.random.default_rng(0), 2, 1, 2, length).astype(np.complex64)


def in_pieces(layer, x, cuts):
    state, outputs = None, []
    for piece in np.split(x, sorted(cuts), axis=-1):
        output, state = layer(piece, initial_state=state, return_state=True)
        outputs.append(output)
    return np.concatenate(outputs, axis=-1)


@settings(max_examples=10)
@given(st.sets(st.integers(1, 599), min_size=1, max_size=4))
def test_a_filtered_mixer_gives_the_same_wherever_its_stream_is_cut(cuts):
    layer = layers.RxIQI([FILTERED, Imbalance.preset("moderate")])
    np.testing.assert_allclose(in_pieces(layer, samples(), cuts), layer(samples()), atol=1e-5)


def test_a_skewed_stream_is_the_exact_response_a_fixed_delay_late():
    mixer = FILTERED.with_filters([1, 0.1], skew=0.3)
    layer, frequencies = layers.TxIQI(mixer), np.array([0.1, -0.485])
    x = np.exp(2j * np.pi * frequencies[:, None, None, None] * np.arange(900))
    alpha = mixer.response(frequencies)[0][:, None, None, None]
    beta = mixer.response(-frequencies)[1][:, None, None, None]
    expected = (alpha * x + beta * x.conj())[..., 200 : -layer.stream_delay]
    late = in_pieces(layer, x, [7, 400])[..., 200 + layer.stream_delay :]
    np.testing.assert_allclose(late, expected, atol=1e-4)


@pytest.mark.parametrize("mixer", [FILTERED, "severe"])
def test_a_stateful_mixer_carries_its_stream_under_xla_and_through_saving(mixer, tmp_path):
    x, layer = samples(), layers.RxIQI(mixer, stateful=True)
    model = keras.Sequential([keras.Input(batch_shape=(2, 1, 2, 300), dtype="complex64"), layer])
    first = in_graph(model, jit_compile=True)(x[..., :300])
    model.save(tmp_path / "mixer.keras")
    second = keras.saving.load_model(tmp_path / "mixer.keras")(x[..., 300:])
    np.testing.assert_allclose(
        ops.concatenate([first, second], -1), layers.RxIQI(mixer)(x), atol=1e-5
    )
    layer.reset_state()
    np.testing.assert_allclose(layer(x[..., :300]), first, atol=1e-5)


@pytest.mark.parametrize("hard_out", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_codeword_that_sends_all_its_parity_bits_decodes(hard_out):
    code = FrameCode(3600, 0.2, 3600, hard_out, "single")
    bits = tensor(np.random.default_rng(0).integers(2, size=(2, 3600)), "float32")
    llrs = 2 * (2 * code.encode(bits) - 1) + np.random.default_rng(1).normal(0, 2, (2, 3600))
    np.testing.assert_array_equal(code.decode(llrs) > 0, code.message(bits))


def test_an_unknown_number_of_symbols_is_named_as_the_cause():
    y = keras.Input([1, 1, None, 8], dtype="complex64")
    with pytest.raises(ValueError, match="known numbers of RX antennas and OFDM symbols"):
        layers.DifferentialDetector(GRID, hard_out=True)(y)


@pytest.mark.tensorflow
def test_many_stages_do_not_pass_for_one_that_is_traced_again(caplog):
    with caplog.at_level("WARNING", "tensorflow"):
        for number in range(6):
            type("Twice", (Stage,), {"__call__": lambda _, x: 2 * x})(number).run(ops.ones(1))
    assert "retracing" not in caplog.text
