"""Tuned code, with the frames in the vector lanes, against the plain code of a user's graph."""

import keras
import numpy as np
import pytest
from backends import cross_entropy, in_graph, tensor, tf
from keras import ops
from layer_cases import EXPORTED, assert_same, build, inputs_of
from sionna.phy import config
from sionna.phy.mapping import Mapper
from support import SEVERE

from iqi_sionna.channels import make_channel
from iqi_sionna.layers import TxIQI
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.links.media.random import threefry
from iqi_sionna.spec.constellation import MODULATIONS

QUICK = {"WLCompensator"}
SLOW = {"DifferentialDetector", "PairDetector", "PBCompensator", "CoherentWLDetector"}


def tier(name):
    return () if name in QUICK else pytest.mark.slow if name in SLOW else pytest.mark.long


@pytest.mark.parametrize("name", [pytest.param(name, marks=tier(name)) for name in EXPORTED])
def test_a_batch_that_fills_the_lanes_gives_what_its_frames_give_in_a_smaller_one(name):
    layer, inputs, frames = build(name), inputs_of(name), [0, 1, 2, 2, 1, 0, 0, 2]
    expected = in_graph(lambda *x: layer(*x))(*inputs)
    in_lanes = layer(*(ops.take(x, frames, 0) for x in inputs))
    assert_same(in_lanes, keras.tree.map_structure(lambda x: ops.take(x, frames, 0), expected))


@pytest.mark.parametrize(
    ("kind", "arguments", "speed_kmh"),
    [
        pytest.param(DifferentialLink, {"receiver": "wl"}, 200, marks=pytest.mark.slow),
        pytest.param(CoherentLink, {"coderate": 0.5, "hard_out": True}, 0, marks=pytest.mark.slow),
        pytest.param(DifferentialLink, {"domain": "time"}, 200, marks=pytest.mark.long),
        pytest.param(DifferentialLink, {"receiver": "genie"}, 200, marks=pytest.mark.long),
        pytest.param(CoherentLink, {"constellation": "64qam"}, 0, marks=pytest.mark.long),
    ],
)
def test_a_link_gives_the_same_frames_and_outputs_in_a_graph(kind, arguments, speed_kmh):
    link = kind(
        channel_model=make_channel("epa", speed_kmh, num_rx_ant=2),
        resource_grid=make_resource_grid(12, 16, cyclic_prefix_length=4),
        **{"hard_out": False, "warmup_blocks": 2, "rx_spread": (0.2, 2), **SEVERE, **arguments},
    )
    outputs = []
    for call in (link, in_graph(link)):
        config.seed = 1
        outputs.append(call(16, snr_db=14.0))
    (bits, tuned), (plain_bits, plain) = outputs
    np.testing.assert_array_equal(bits, plain_bits)
    assert np.mean(np.abs(tuned - plain) > 0.01 * (1 + np.abs(plain))) < 1e-3
    assert np.mean((bits > 0) != (tuned > 0)) < 0.2


@pytest.mark.slow
@pytest.mark.tensorflow
def test_the_gradient_of_a_batch_that_fills_the_lanes_is_that_of_a_graph():
    mixer = TxIQI("severe", trainable=True)
    link = DifferentialLink(tx_iqi=mixer, num_blocks=3, hard_out=False)

    def gradient():
        with tf.GradientTape() as tape:
            loss = cross_entropy(*link(8, snr_db=10.0))
        return tape.gradient(loss, mixer.beta)

    found = []
    for call in (gradient, in_graph(gradient)):
        config.seed = 1
        found.append(call())
    assert np.abs(found[1]).max() > 1e-3
    np.testing.assert_allclose(*found, rtol=0.01, atol=1e-5)


@pytest.mark.slow
def test_tracking_takes_a_batch_that_fills_the_lanes():
    config.seed = 1
    link = DifferentialLink("rx-only", rx_iqi="severe", num_blocks=20)
    expected = link.rx_iqi.imbalance.gamma_r
    np.testing.assert_allclose(link.track(16, snr_db=40).gamma_r[:, -1], expected, atol=0.01)


@pytest.mark.parametrize("name", MODULATIONS)
def test_the_symbols_are_those_of_sionnas_mapper(name):
    alphabet = psk_or_qam(None, name)
    bits = np.random.default_rng(0).integers(2, size=(2, 900, alphabet.num_bits)).astype("float32")
    expected = Mapper(constellation=alphabet.constellation("single"))(bits.reshape(2, -1))
    np.testing.assert_allclose(
        alphabet.symbols(tensor(bits)).pairs() * 2**0.5, expected, 1e-5, 1e-6
    )


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        # The known answers that come with Random123.
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_words(key, counter, expected):
    words = threefry(*(tensor(np.uint32(x).view("int32")) for x in (key, *counter)))
    assert tuple(int(x) % 2**32 for x in words) == expected
