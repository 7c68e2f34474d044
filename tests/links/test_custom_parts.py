"""Users' impairments and receivers inside a link."""

import keras
import numpy as np
import pytest
from backends import cross_entropy, gradients, tensor
from keras import ops
from sionna.phy import Block, config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import Mapper
from support import measure_ber

from iqi_sionna import Imbalance, ModelWarning, theory
from iqi_sionna.backend.tensors import normal, to_numpy
from iqi_sionna.layers import (
    DifferentialDetector,
    LSDetector,
    PreDistorter,
    RxIQI,
    SionnaLayer,
    TxIQI,
    WLCompensator,
    psk_constellation,
)
from iqi_sionna.layers.core import Impairment, serializable
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import sweep

GRID = make_resource_grid(5, 16)
SHAPE, BITS = (1, 1, 10, 16), 4 * 2 * 14 * 2
SEVERE = Imbalance.preset("severe")
DETECTOR = DifferentialDetector(GRID)


def outputs(link, snr_db=10.0, batch_size=2):
    config.seed = 3
    return [to_numpy(x) for x in link(batch_size, snr_db=snr_db)]


def soft_link(receiver=None, **arguments):
    return DifferentialLink(receiver, resource_grid=GRID, hard_out=False, **arguments)


@pytest.fixture(scope="module")
def plain():
    return outputs(soft_link())


@serializable
class Gain(Impairment):
    def __init__(self, value=1.0, **kwargs):
        super().__init__(**kwargs)
        self.gain = self.add_weight((), keras.initializers.Constant(value), dtype=self.rdtype)

    def distort(self, x):
        return x * ops.cast(self.gain.value, x.dtype)


class Doubler(Block):
    def call(self, x):
        return 2 * x


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["frequency", "time"])
def test_mixers_in_a_chain_equal_the_links_own_and_keep_their_order(domain):
    first = PreDistorter(0.2j)
    own = soft_link(predistorter=first, tx_iqi=SEVERE, rx_iqi="moderate", domain=domain)
    chains = {
        "tx_impairments": [Doubler(), first, TxIQI(SEVERE), lambda x: x / 2],
        "rx_impairments": RxIQI("moderate"),
    }
    chained = soft_link(domain=domain, reference="identity", **chains)
    for got, want in zip(outputs(chained), outputs(own), strict=True):
        np.testing.assert_allclose(got, want, rtol=2e-3, atol=2e-3)


@pytest.mark.long
def test_random_impairments_are_independent_and_leave_the_frames_as_they_are():
    def noisy(y):
        return AWGN()(y, 0.05)

    arguments = {"resource_grid": GRID, "rx_impairments": [noisy, noisy], "domain": "frequency"}
    link = DifferentialLink(**arguments)
    # Twice the same numbers would give twice the power, and 2.3 times the BER.
    assert measure_ber(link, 20, 6000, 3000) == pytest.approx(
        theory.exact_ber(-10 * np.log10(0.11), 2), rel=0.04
    )
    first, again = outputs(link), outputs(link)
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(first[0], outputs(DifferentialLink(resource_grid=GRID))[0])


@pytest.mark.slow
def test_each_call_each_chunk_and_each_end_has_numbers_of_its_own():
    def replaced(x):
        return ops.cast(normal(ops.shape(x), "float32"), x.dtype)

    def samples(y):
        return ops.real(ops.reshape(y[..., 1:8], [-1, 70]))[:, :1] * ops.ones(BITS)

    link = DifferentialLink(
        samples, resource_grid=GRID, rx_impairments=[replaced], domain="frequency"
    )
    signs = np.concatenate([link(5000, 10.0)[1][:, 0] for _ in range(2)]) * 2 - 1
    correlation = np.correlate(signs, signs, "full")[len(signs) :] / len(signs)
    assert np.abs(correlation).max() < 0.05


@pytest.mark.long
def test_the_gradient_through_a_random_chain_matches_a_finite_difference():
    gain = Gain(0.8, precision="double")
    noise = AWGN(precision="double")
    link = soft_link(tx_impairments=[gain, lambda x: noise(x, 0.05)], precision="double")
    assert link.pipeline.draw.domain == "continuous-time"

    def loss():
        config.seed = 1
        bits, llrs = link(2, snr_db=10.0)
        return cross_entropy(bits, llrs)

    before, (slope,) = loss(), gradients(loss, link.trainable_variables)
    gain.gain.assign_add(1e-7)
    assert float(slope) == pytest.approx(float(loss() - before) / 1e-7, rel=1e-3)


@pytest.mark.slow
def test_a_generator_of_its_own_gets_a_warning():
    own = keras.random.SeedGenerator(1)
    link = soft_link(
        rx_impairments=[lambda y: y + ops.cast(keras.random.normal((), seed=own), y.dtype)]
    )
    with pytest.warns(ModelWarning, match="seed does not decide"):
        link(1, 10.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tx_impairments": [lambda x: x[..., :4]]}, r"must give complex64 \(2, 1, 2, 200\)"),
        ({"rx_impairments": [lambda y: y[None]]}, "a grid only with domain='frequency'"),
        ({"rx_impairments": [ops.abs]}, "abs must give complex64 .* got float32"),
        ({"rx_impairments": ["rapp"]}, "rx_impairments takes a list of layers"),
        ({"rx_impairments": [Gain]}, "rx_impairments takes a list of layers"),
        ({"tx_impairments": [Gain()], "domain": "frequency"}, "Gain needs time samples"),
        ({"receiver": lambda y: ops.abs(y)}, rf"must give \[batch, {BITS}\], got \[2, 1, 1, 10"),
        ({"receiver": lambda y, no: y}, "real tensor of LLRs, got complex64"),
        ({"receiver": keras.layers.Lambda(ops.abs)}, rf"must give \[batch, {BITS}\], got \[batch"),
        ({"receiver": keras.Sequential([keras.Input(SHAPE), keras.layers.Flatten()])}, "imaginary"),
    ],
)
def test_a_part_that_does_not_fit_is_told_what_would(arguments, message):
    with pytest.raises(ValueError, match=message):
        outputs(soft_link(**arguments))


@pytest.mark.slow
def test_a_chain_is_saved_with_its_weights_and_namesakes_stay_apart(tmp_path, monkeypatch):
    parts = [lambda x: x * 2, lambda x: x + 0.1]
    link = soft_link(tx_impairments=[Gain(), parts[0]], rx_impairments=[parts[1]])
    link.tx_impairments[0].gain.assign(0.3)
    with pytest.warns(ModelWarning, match="custom_objects"):
        link.save(tmp_path / "link.keras")
    monkeypatch.setattr("iqi_sionna.layers.core.saving._custom_parts", {})
    with pytest.raises((TypeError, ValueError), match="<lambda>_2"):
        keras.saving.load_model(tmp_path / "link.keras", {"<lambda>": parts[0]})
    named = {"<lambda>": parts[0], "<lambda>_2": parts[1]}
    loaded = keras.saving.load_model(tmp_path / "link.keras", named)
    np.testing.assert_array_equal(outputs(loaded), outputs(link))


@pytest.mark.slow
def test_a_sweep_tells_links_apart_by_their_chains(tmp_path):
    def link(gain):
        return DifferentialLink(resource_grid=GRID, tx_impairments=[lambda x: gain * x])

    sweep(link(1.0), snr_db=5, frames=4, out=tmp_path)
    with pytest.raises(ValueError, match="has changed since"):
        sweep(link(0.9), snr_db=5, frames=8, out=tmp_path)


def functional(no_shape=(), pack=list):
    y, no = keras.Input(SHAPE, dtype="complex64"), keras.Input(no_shape)
    return keras.Model(pack([y, no]), DETECTOR(y, no))


class TakesPair(keras.Model):
    def call(self, inputs):
        y, no = inputs
        return DETECTOR(y, no)


class TakesGrid(keras.layers.Layer):
    def call(self, inputs, training=False):
        return DETECTOR(inputs, 0.1)


RECEIVERS = {
    "functional": functional,
    "no first, as a column": lambda: functional((1,), lambda x: x[::-1]),
    "dictionary": lambda: functional(pack=lambda x: {"y": x[0], "no": x[1]}),
    "sequential": lambda: keras.Sequential([keras.layers.Identity(), DifferentialDetector(GRID)]),
    "subclass of a pair": TakesPair,
    "layer of y": TakesGrid,
    "function of a pair": lambda: lambda x: DETECTOR(x[0], x[1]),
    "function of y": lambda: lambda y: DETECTOR(y, 0.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RECEIVERS)
def test_every_way_to_write_a_receiver_gives_the_same_llrs(kind, plain):
    np.testing.assert_allclose(outputs(soft_link(RECEIVERS[kind]())), plain, rtol=2e-3, atol=2e-3)


@pytest.mark.long
def test_a_models_weights_are_the_links_for_training_and_saving(tmp_path):
    y, no = keras.Input(SHAPE, dtype="complex64"), keras.Input(())
    model = keras.Model([y, no], keras.layers.Dense(BITS)(DifferentialDetector(GRID)(y, no)))
    link = soft_link(model)
    assert [id(x) for x in link.trainable_weights] == [id(x) for x in model.weights]
    found = gradients(lambda: ops.mean(link(2, snr_db=10.0)[1] ** 2), link.trainable_weights)
    assert all(map(np.any, found))
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    np.testing.assert_array_equal(outputs(loaded), outputs(link))


def test_a_model_brings_its_pilots_to_a_coherent_link():
    model = keras.Sequential([LSDetector(GRID, pilot_spacing=2)])
    assert CoherentLink(model, resource_grid=GRID).encoder.pilots.spacing == 2


def test_hard_bits_in_place_of_llrs_get_a_warning():
    model = keras.Sequential([WLCompensator(GRID), DifferentialDetector(GRID, hard_out=True)])
    with pytest.warns(ModelWarning, match="needs LLRs"):
        soft_link(model)


@pytest.mark.parametrize(
    "make",
    [
        lambda: DifferentialLink("pb", predistorter=PreDistorter(), rx_impairments=[Gain()]),
        lambda: DifferentialLink("genie"),
        lambda: CoherentLink("coherent-ls"),
    ],
)
def test_the_summary_shows_built_layers_with_their_shapes(make):
    lines = []
    make().summary(print_fn=lambda text, **_: lines.append(text))
    assert "(None, " in lines[0] and "unbuilt" not in lines[0] and "?" not in lines[0]


@pytest.mark.long
def test_training_data_has_the_links_statistics_and_its_seed():
    # The theory has no interference, and the channel outlasts this grid's prefix.
    link = DifferentialLink(resource_grid=GRID, warmup_blocks=2, domain="frequency")

    def take(passes, **level):
        config.seed = 1
        data = link.training_data(4000, **level)
        return [next(iter(data)) for _ in range(passes)]

    ((y, no), bits), ((other, _), _) = take(2, snr_db=(5, 15))
    assert bits.shape == (4000, BITS) and not np.array_equal(y, other)
    snr_db = -10 * np.log10(no)
    assert np.percentile(snr_db, [0, 50, 100]) == pytest.approx([5, 10, 15], abs=0.3)
    ber = np.mean((DETECTOR(y, no).numpy() > 0) != bits.numpy())
    assert ber == pytest.approx(np.mean(theory.exact_ber(snr_db[:500], 2)), rel=0.07)
    np.testing.assert_array_equal(take(1, snr_db=(5, 15))[0][0][0], y)
    (((_, no), _),) = take(1, ebno_db=range(0, 20, 10))
    assert np.unique(no) == pytest.approx([link.ebno_to_no(10), link.ebno_to_no(0)])


@pytest.mark.parametrize("level", [{}, {"snr_db": "5"}, {"snr_db": []}, {"ebno_db": (0, np.inf)}])
def test_training_data_refuses_what_is_no_level(level):
    with pytest.raises(ValueError, match="_db"):
        DifferentialLink(resource_grid=GRID).training_data(2, **level)


@pytest.mark.long
def test_fit_learns_the_rx_image_from_the_data_of_a_coded_link():
    link = DifferentialLink(resource_grid=GRID, rx_iqi="severe", coderate=0.5)
    y, no = keras.Input(SHAPE, dtype="complex64"), keras.Input(())
    front = RxIQI(trainable=True)
    model = keras.Model([y, no], DETECTOR(front(y), no))
    model.compile(keras.optimizers.Adam(0.01), keras.losses.BinaryCrossentropy(from_logits=True))
    model.fit(link.training_data(24, snr_db=15), steps_per_epoch=100, verbose=0)
    assert front.imbalances[0].gamma_t == pytest.approx(SEVERE.gamma_r, abs=0.03)


def test_sionna_blocks_compose_in_a_model_that_saves(tmp_path):
    mapper, bits = Mapper(constellation=psk_constellation(2)), keras.Input([8])
    config.seed = 1
    first = normal([3], "float32")
    config.seed = 1
    noisy = SionnaLayer(AWGN(), name="noise")(SionnaLayer(mapper, name="mapper")(bits), 1e-12)
    assert (noisy.shape, noisy.dtype) == ((None, 4), "complex64")
    np.testing.assert_array_equal(normal([3], "float32"), first)
    with pytest.warns(ModelWarning, match="custom_objects"):
        keras.Model(bits, noisy).save(tmp_path / "model.keras")
    model = keras.saving.load_model(tmp_path / "model.keras")
    sent = tensor(np.random.default_rng(0).integers(2, size=(5, 8)), "float32")
    np.testing.assert_allclose(model.predict(sent, verbose=0), mapper(sent), atol=1e-4)


def test_a_second_argument_that_is_not_the_noise_gets_a_warning():
    with pytest.warns(ModelWarning, match="second argument, gain, gets the noise variance"):
        soft_link(lambda y, gain=2.0: gain * DETECTOR(y, 0.1))
    assert (
        soft_link(lambda y, noise_var=0.1: DETECTOR(y, noise_var)).warnings == soft_link().warnings
    )
