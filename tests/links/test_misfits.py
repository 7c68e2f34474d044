"""A part that does not fit its link is named, and never counted as bit errors."""

import keras
import numpy as np
import pytest
from backends import operations_in, tensor, tf
from keras import ops
from random_links import SMALL
from sionna.phy import config
from sionna.phy.mapping import Constellation, qam

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.backend.stream import next_key
from iqi_sionna.backend.tensors import uniform
from iqi_sionna.layers import (
    DifferentialDetector,
    LSDetector,
    PBCompensator,
    RxIQI,
    TxIQI,
    WLCompensator,
)
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.simulation import sweep

pytestmark = pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")
DETECTOR = DifferentialDetector(SMALL, hard_out=True)
SKEWED = Imbalance.from_db(0.5, 2).with_filters(skew=0.05)


def link(domain="frequency", **arguments):
    return DifferentialLink(resource_grid=SMALL, domain=domain, **arguments)


def polar(x):
    size = ops.abs(x)
    return x * ops.cast(ops.minimum(size, 100.0) / size, x.dtype)


def hole(x):
    return x * ops.cast(ops.arange(x.shape[-1]) != 5, x.dtype)


def overflowing(y):
    return y * ops.cast(ops.exp(1e3 * ops.abs(y)), y.dtype)


class Broken(TxIQI):
    def call(self, x):
        return x / ops.zeros_like(x)


NOT_FINITE = {
    "the impairment polar": {"tx_impairments": [hole, polar, hole], "domain": "time"},
    "the impairment overflowing": {"rx_impairments": [overflowing]},
    r"tx_iqi \(Broken\)": {"tx_iqi": Broken, "tx_impairments": [hole]},
    "the receiver <lambda>": {"receiver": lambda y: ops.sqrt(DETECTOR(y) - 0.5)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NOT_FINITE)
def test_nan_and_infinity_are_an_error_that_names_their_source(name):
    arguments = {key: x() if x is Broken else x for key, x in NOT_FINITE[name].items()}
    with pytest.raises(ValueError, match=f"{name} gives NaN or infinity"):
        sweep(link(**arguments), snr_db=20, frames=4)


@pytest.mark.slow
def test_a_rare_nan_is_found_in_stages_in_pieces_in_graphs_and_in_llrs():
    def rarely(y):
        is_kept = uniform([ops.shape(y)[0], 1, 1, 1, 1], "float32") > 0.01
        return y / ops.cast(is_kept, y.dtype)

    hard, soft = (link(rx_impairments=[rarely], hard_out=x) for x in (True, False))
    config.seed = 1
    for compute in (
        lambda: sweep(hard, snr_db=9, frames=1000),
        lambda: sweep(soft, snr_db=9, frames=1000),
        lambda: hard(1000, 9.0),
    ):
        with pytest.raises(ValueError, match="rarely gives NaN"):
            compute()
    if not tf:
        return
    with pytest.raises(tf.errors.InvalidArgumentError, match="rarely gives NaN"):
        tf.function(lambda: hard(1000, 9.0))()
    assert np.isnan(tf.function(lambda: hard(1000, 9.0), jit_compile=True)()[1]).all()


@pytest.mark.slow
def test_what_does_no_harm_is_not_refused():
    # On a received grid, `polar` divides by zero only on DC and the guards.
    options = {"snr_db": 9, "frames": 16}
    plain, on_grid = sweep({"a": link(), "b": link(rx_impairments=[polar])}, **options).points
    with pytest.warns(ModelWarning, match="infinite LLRs"):
        certain = sweep(link(receiver=lambda y: (DETECTOR(y) - 0.5) * np.inf), **options)
    assert plain.tally == on_grid.tally == certain.points[0].tally


@pytest.mark.tensorflow
def test_a_built_in_link_has_no_check():
    program = link("auto", linewidth_hz=0, receiver="differential").pipeline.compiled
    traced = program.get_concrete_function(2, tensor(0.1), None, next_key(), [], None)
    assert len(traced.outputs) == 2 and "IsFinite" not in operations_in(traced.graph)


@pytest.mark.parametrize("receiver", ["pb", "pair", "genie"])
def test_our_own_layers_are_known_by_their_config_until_one_is_altered(receiver):
    made = DifferentialLink(receiver, rx_iqi="severe", num_blocks=2)
    assert made.pipeline.is_described()
    made.receiver_layers[0].anything = 1
    assert not made.pipeline.is_described()


def test_a_function_that_gives_nan_is_named():
    with pytest.raises(ValueError, match="the link <lambda> gives NaN"):
        sweep(lambda size, _: (np.zeros((size, 2)), np.full((size, 2), np.nan)), ebno_db=0)


@pytest.mark.parametrize(
    "wrap", [lambda x: x, lambda x: keras.Sequential([x]), lambda x: x.__call__]
)
def test_a_detector_of_another_constellation_is_refused(wrap):
    receiver, options = wrap(LSDetector(SMALL, 4)), {"pilot_spacing": 8}
    with pytest.raises(ValueError, match=r"LSDetector .* constellation='16qam'"):
        CoherentLink(
            receiver, constellation="16qam", resource_grid=SMALL, receiver_options=options
        )(2, 9.0)


def test_a_compensator_left_at_qpsk_and_pilots_that_are_not_sent_are_refused():
    chain = keras.Sequential([WLCompensator(SMALL), DifferentialDetector(SMALL, 3)])
    with pytest.raises(ValueError, match=r"WLCompensator .* constellation='8psk'"):
        link(receiver=chain, constellation="8psk")
    receiver, options = LSDetector(SMALL, pilot_boost_db=3).__call__, {"pilot_spacing": 8}
    with pytest.raises(ValueError, match="expects other pilots"):
        CoherentLink(receiver, resource_grid=SMALL, receiver_options=options)(2, 9.0)


@pytest.mark.parametrize("place", ["rx_iqi", "rx_impairments"])
def test_a_mixer_whose_stream_is_delayed_is_refused(place):
    with pytest.raises(ValueError, match="RxIQI has stateful=True, so its samples come out 128"):
        link(**{place: RxIQI(SKEWED, stateful=True)}, domain="time")


def test_setting_a_mixers_imbalance_takes_effect_and_is_saved():
    mixer, x = RxIQI(), np.exp(0.3j * np.arange(50)).reshape(1, 1, 1, -1)
    mixer.imbalance = SKEWED
    for layer in (mixer, RxIQI.from_config(mixer.get_config())):
        np.testing.assert_allclose(layer(x), RxIQI(SKEWED)(x), atol=1e-6)
    with pytest.raises(ValueError, match="make a new one"):
        mixer.imbalance = ["none", "severe"]


def test_new_points_of_a_constellation_get_a_warning():
    points = Constellation("custom", 4, points=qam(4))
    made = CoherentLink(constellation=points, resource_grid=SMALL)
    points.points = ops.ones(16, "complex64")
    with pytest.warns(ModelWarning, match="keeps the old ones"):
        made.follow_channel()


def test_pb_says_when_a_frame_ends_within_its_start_up():
    y = keras.ops.ones((1, 1, 1, 6, 12), "complex64")
    with pytest.warns(ModelWarning, match="startup_blocks=650, and so for all 2 data blocks"):
        tf.function(PBCompensator(SMALL)).get_concrete_function(y) if tf else PBCompensator(SMALL)(
            y
        )


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("modulation", "constellation="),
        ("channel", "channel_model="),
        ("rx_antennas", "num_rx_ant="),
        ("forgetting", "receiver_options="),
        ("code_rate", "'coderate'"),
    ],
)
def test_a_flags_name_is_answered_with_the_links(name, answer):
    with pytest.raises(ValueError, match=f"no argument '{name}'.*{answer}"):
        DifferentialLink(**{name: 1})


def test_options_are_read_as_flags_are_and_set_the_warm_up():
    wl = DifferentialLink("wl", receiver_options={"remove_rx_image": "false"})
    assert wl.receiver_layers[0].remove_rx_image is False
    assert DifferentialLink("pb", receiver_options={"startup_blocks": "1000"}).warmup_blocks == 1050
    with pytest.raises(ValueError, match="remove_rx_image"):
        DifferentialLink("wl", receiver_options={"remove_rx_image": "perhaps"})
