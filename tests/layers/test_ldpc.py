"""The LDPC decoder against Sionna's own. It runs on both backends."""

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

from iqi_sionna.backend.tensors import compiled, to_numpy
from iqi_sionna.layers import LDPCDecoder
from iqi_sionna.layers.coding.graph import parity_checks
from iqi_sionna.links.coding.encoder import ColumnEncoder


def tensor(x, dtype="float32"):
    return ops.convert_to_tensor(np.asarray(x, dtype))


def sent(encoder, *shape):
    bits = np.random.default_rng(0).integers(2, size=(*shape, encoder.k))
    return bits, 2 * to_numpy(compiled(encoder.__call__)(tensor(bits))) - 1


def heard(signs, snr_db, outliers=0.0):
    """LLRs in Gaussian noise. A share of the samples has ten times the noise that they reckon."""
    rng, snr = np.random.default_rng(1), 10 ** (snr_db / 10)
    noise = rng.normal(size=signs.shape) * np.where(rng.random(signs.shape) < outliers, 10**0.5, 1)
    return tensor(2 * snr * (signs + noise / snr**0.5))


def failures(decoder, llrs, bits):
    return np.any(to_numpy(decoder(llrs)) != bits, axis=-1)


@pytest.mark.parametrize(
    ("k", "n", "snr_db", "words", "outliers"),
    [
        pytest.param(496, 992, 1.4, 2000, 0, marks=pytest.mark.statistical),
        pytest.param(496, 992, 4.5, 2000, 0.12, marks=pytest.mark.long),
        pytest.param(205, 1024, -3.3, 3000, 0, marks=pytest.mark.long),
        pytest.param(948, 1024, 7.4, 3000, 0, marks=pytest.mark.long),
        pytest.param(128, 256, 1.9, 6000, 0, marks=pytest.mark.long),
        pytest.param(4096, 8192, 1.1, 500, 0, marks=pytest.mark.long),
    ],
)
def test_the_bler_is_within_a_twentieth_of_a_db_of_sionnas_default(k, n, snr_db, words, outliers):
    encoder = LDPC5GEncoder(k, n)
    bits, signs = sent(encoder, words)
    theirs = failures(
        compiled(LDPC5GDecoder(encoder).__call__), heard(signs, snr_db, outliers), bits
    )
    decoder = LDPCDecoder(encoder)
    worse, better = (
        failures(decoder, heard(signs, snr_db + step, outliers), bits) for step in (-0.05, 0.05)
    )
    assert 0.03 < theirs.mean() < 0.6
    assert better.sum() < theirs.sum() < worse.sum()


@pytest.mark.parametrize("precision", ["single", pytest.param("double", marks=pytest.mark.slow)])
def test_a_codeword_does_not_depend_on_its_neighbours_and_the_interleaver_is_undone(precision):
    encoder = LDPC5GEncoder(60, 120, num_bits_per_symbol=4)
    bits, signs = sent(encoder, 35, 2)
    llrs, decoder = to_numpy(heard(signs, 2.0)).copy(), LDPCDecoder(encoder, precision=precision)
    decided = decoder(tensor(llrs))
    assert ops.dtype(decided) == {"single": "float32", "double": "float64"}[precision]
    assert 0.5 < np.mean(np.all(to_numpy(decided) == bits, axis=-1)) < 1
    llrs[1::2] = 0
    np.testing.assert_array_equal(to_numpy(decoder(tensor(llrs)))[::2], to_numpy(decided)[::2])


def test_infinite_llrs_are_sure_bits_and_nan_gives_nan():
    encoder = LDPC5GEncoder(20, 40)
    bits, signs = sent(encoder, 2)
    llrs = signs * np.inf
    llrs[1, 3] = np.nan
    decided = to_numpy(LDPCDecoder(encoder)(tensor(llrs)))
    np.testing.assert_array_equal(decided[0], bits[0])
    assert np.isnan(decided[1]).all()


def test_a_stated_base_graph_survives_saving():
    encoder = LDPC5GEncoder(100, 200, bg="bg1")
    bits, signs = sent(encoder, 2)
    loaded = keras.saving.deserialize_keras_object(
        keras.saving.serialize_keras_object(LDPCDecoder(encoder, num_iter=6))
    )
    assert not failures(loaded, tensor(5 * signs), bits).any()


def test_what_is_no_5g_encoder_is_refused():
    with pytest.raises(ValueError, match="must be Sionna's LDPC5GEncoder"):
        LDPCDecoder(LDPC5GDecoder(LDPC5GEncoder(20, 40)))


@settings(max_examples=12, derandomize=True, deadline=None)
@given(st.integers(64, 3000), st.floats(0.21, 0.92))
def test_our_encoder_gives_sionnas_codewords(n, rate):
    encoder = LDPC5GEncoder(int(rate * n), n)
    bits = tensor(np.random.default_rng(n).integers(2, size=(3, encoder.k)))
    ours = ops.transpose(ColumnEncoder(encoder)(ops.transpose(bits)))
    np.testing.assert_array_equal(ours, encoder(bits))
    assert np.diff(parity_checks(encoder).shape) == encoder.k
