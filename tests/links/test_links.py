import keras
import numpy as np
import pytest
from backends import cross_entropy, gradients, operations_in, tensor, tf, variable
from keras import ops
from scipy import stats
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.mapping import Mapper
from sionna.phy.utils import sim_ber
from support import SEVERE, STORED

from iqi_sionna import Imbalance, ModelWarning, theory
from iqi_sionna.backend.stream import next_key
from iqi_sionna.backend.tensors import compiled
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import PreDistorter, TxIQI, psk_constellation
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.links.media.random import random_bits, unit_noise


@pytest.fixture(scope="module")
def link():
    return DifferentialLink(num_blocks=9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [None, "graph", "xla"] if tf else [None, "default"])
def test_sim_ber_gives_the_exact_ber_in_every_graph_mode(link, mode):
    config.seed = 1
    how = {"graph_mode" if tf else "compile_mode": mode}
    ber, _ = sim_ber(link, [8.0, 12.0], 500, 6, verbose=False, **how)
    # Two bits on each resource element; prefix and reference block cost 80/64 and 10/9.
    snr_db = np.array([8, 12]) + 10 * np.log10(2 / (80 / 64 * 10 / 9))
    np.testing.assert_allclose(ber, theory.exact_ber(snr_db, 2), rtol=0.05)


@pytest.mark.slow
def test_a_new_snr_does_not_recompile_and_the_seed_decides_the_frames():
    link = DifferentialLink(num_blocks=2)
    config.seed = 5
    first = link(3, 10.0)
    assert not np.array_equal(link(batch_size=3, ebno_db=tensor(3.0))[0], first[0])
    link(3, snr_db=7)
    config.seed = 5
    np.testing.assert_array_equal(link(3, 10), first)
    if not tf:
        return
    assert {x.compiled.experimental_get_tracing_count() for x in link.pipeline.stages} == {0}
    program = link.pipeline.compiled
    arguments = 3, tensor(0.1), None, next_key(), [], None
    hlo = program.experimental_get_compiler_ir(*arguments)(stage="hlo")
    assert "while" in hlo
    assert not any(word in hlo for word in ("outfeed", "infeed", "host_compute", "py_func"))


@pytest.mark.slow
def test_the_pieces_of_a_large_batch_are_all_different_frames(link):
    bits, _ = link(500, 10.0)
    assert len(np.unique(bits, axis=0)) == 500


def test_the_links_own_path_equals_its_layers_and_sionnas_channel_on_grids():
    mixers = [Imbalance.preset("severe"), Imbalance.from_db(1, -8).with_filters([1, 0.1], skew=0.2)]
    link = DifferentialLink(
        resource_grid=make_resource_grid(20, 32, guard_carriers=2, subcarrier_spacing=3e4),
        channel_model=make_channel("epa", 300, num_rx_ant=2),
        domain="frequency",
        predistorter=PreDistorter([0.1j, 0.2]),
        tx_iqi=mixers,
        rx_iqi=mixers[::-1],
    )

    def stages():
        pipeline = link.pipeline
        draw = pipeline.draw(3, None)
        y = pipeline.received(draw, tensor(0.0), [], None)
        return (
            pipeline.score.bits.message(draw.bits),
            pipeline.draw.medium.response(draw.channel),
            y,
        )

    bits, h, y = compiled(stages)()
    x = link.encoder(Mapper(constellation=psk_constellation(2))(bits))
    expected = link.rx_iqi(ApplyOFDMChannel()(link.tx_iqi(link.predistorter(x)), h))
    np.testing.assert_allclose(link.layout.to_grid(y), expected, atol=2e-5)


def test_noise_is_white_gaussian_into_the_tails_and_bits_are_fair():
    config.seed = 2
    parts, bits = compiled(
        lambda: (unit_noise([2000, 2, 1000], "float32"), random_bits(99, 9999))
    )()
    noise = (parts[:, 0].numpy() + 1j * parts[:, 1].numpy()).ravel().astype(complex)
    assert stats.kstest(np.abs(noise) ** 2, "expon").pvalue > 0.01
    assert stats.kstest(np.angle(noise), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01
    assert np.mean(np.abs(noise) ** 2 > 8) == pytest.approx(np.exp(-8), rel=0.12)
    assert abs(np.mean(noise[1:] * noise[:-1].conj())) < 3e-3
    signs = 1.0 - 2 * bits.numpy().ravel()
    means = [signs.mean(), *(np.mean(signs[lag:] * signs[:-lag]) for lag in (1, 32, 64, 9999))]
    assert np.abs(means).max() < 4e-3


def test_each_link_is_charged_its_own_overhead():
    grid = make_resource_grid(17)
    options = {"pilot_spacing": 4, "pilot_boost_db": 10 * np.log10(2)}
    links = {
        17 / 16: DifferentialLink(resource_grid=grid),
        1: CoherentLink(resource_grid=grid),
        (12 + 5 * 2) / 12: CoherentLink(
            "coherent-ls", resource_grid=grid, receiver_options=options
        ),
    }
    for (overhead, link), data_blocks in zip(links.items(), (16, 17, 12), strict=True):
        assert link.ebno_to_no(10.0) == pytest.approx(overhead * 80 / 64 / (10 * 2))
        assert link.bit_rate == pytest.approx(data_blocks * 248 / (17 * 32e-6))


@pytest.mark.long
def test_a_link_survives_saving(tmp_path):
    link = DifferentialLink(
        "rx-only",
        num_bits_per_symbol=3,
        channel_model=make_channel("epa", 50, precision="double"),
        predistorter=PreDistorter(precision="double"),
        receiver_options={"forgetting": 0.9},
        num_blocks=3,
        precision="double",
        **SEVERE,
    )
    link.predistorter.gamma_t = 0.2j
    link.save(tmp_path / "link.keras")
    outputs = []
    for each in (link, keras.saving.load_model(tmp_path / "link.keras")):
        config.seed = 3
        outputs.append(each(4, 15.0))
    assert outputs[0][1].dtype == "float64"
    assert 0 < np.mean(outputs[0][0] != outputs[0][1]) < 0.3
    np.testing.assert_array_equal(*outputs)


def test_a_stored_link_of_the_first_release_opens_whole():
    link = keras.saving.load_model(STORED / "format-1" / "link.keras")
    assert (link.num_bits_per_symbol, link.num_blocks, link.channel_model.speed_kmh) == (3, 7, 50)
    assert link.receiver_layers[0].forgetting == 0.9
    assert link.tx_iqi.imbalances[0].irr_db == pytest.approx(11.62, abs=0.01)
    assert link.predistorter.gamma_t == pytest.approx([0.2j])


@pytest.mark.slow
@pytest.mark.parametrize("receiver", ["differential", pytest.param("wl", marks=pytest.mark.long)])
def test_gradients_reach_the_imbalance_and_match_finite_differences(receiver):
    mixer = TxIQI("moderate", trainable=True, precision="double")
    link = DifferentialLink(
        receiver,
        tx_iqi=mixer,
        resource_grid=make_resource_grid(6, 8),
        channel_model=make_channel("epa", precision="double"),
        warmup_blocks=1,
        hard_out=False,
        precision="double",
    )

    def loss():
        config.seed = 4
        return cross_entropy(*link(4, snr_db=8.0))

    assert len(link.trainable_weights) == 2
    before, (gradient,) = loss(), gradients(loss, [mixer.beta])
    mixer.beta.assign_add(np.array([[1e-7, 0]]))
    after, (second_gradient,) = loss(), gradients(loss, [mixer.beta])
    assert float(gradient[0, 0]) == pytest.approx(float(after - before) / 1e-7, rel=1e-3)
    assert abs(float(gradient[0, 0])) > 1e-3
    np.testing.assert_allclose(second_gradient, gradient, rtol=1e-3)


@pytest.mark.slow
def test_every_eager_step_has_the_gradients_of_the_link_and_of_a_users_variable():
    scale, grid = variable(0.5), make_resource_grid(2, 8)
    link = DifferentialLink(
        lambda y, no: scale * ops.tile(ops.real(y[:, 0, 0, 2, 1:2]), [1, 24]),
        predistorter=PreDistorter(0.1, trainable=True),
        resource_grid=grid,
        channel_model="epa",
        hard_out=False,
    )

    def total():
        config.seed = 1
        return ops.sum(link(2, snr_db=15.0)[1])

    steps = []
    for _ in range(3):
        steps.append(gradients(total, [scale, link.predistorter.gamma]))
        assert float(steps[-1][0]) == pytest.approx(float(total()) / 0.5, rel=1e-4)
        np.testing.assert_array_equal(steps[-1][1], steps[0][1])
    assert np.all(steps[0][1] != 0)


@pytest.mark.parametrize(
    ("receiver", "settings", "message"),
    [
        ("pb", {"tx_iqi": Imbalance().with_filters(skew=0.1)}, "does not hold.*selective"),
        ("rx-only", {"rx_iqi": Imbalance().with_filters([1, 0.1])}, "does not hold.*selective"),
        ("pb", {"tx_iqi": ["severe", "none"]}, "differs between the TX antennas"),
        ("pb", {"warmup_blocks": 100}, "runs as 'wl' for its first 650 blocks"),
    ],
)
def test_receivers_say_when_their_model_does_not_hold(receiver, settings, message):
    with pytest.warns(ModelWarning, match=message):
        DifferentialLink(receiver, **settings)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DifferentialLink("wls"), "Did you mean 'wl'.*Known: differential"),
        (lambda: DifferentialLink("coherent"), "belongs in a CoherentLink"),
        (lambda: DifferentialLink(cfo_hz=10, domain="frequency"), "needs time samples"),
        (lambda: DifferentialLink(rx_iqi=["severe"] * 2), "2 values for 1 antennas"),
        (lambda: DifferentialLink("wl", resource_grid=make_resource_grid(50)), "warmup_blocks"),
        (lambda: DifferentialLink(receiver_options={"forgeting": 0.9}), "forgeting"),
        (lambda: DifferentialLink()(2, np.nan), "SNR must be a number"),
        (lambda: DifferentialLink()(10**8, 10.0), "batch_size must be from 1 to"),
        (lambda: DifferentialLink(lambda y, no: y[:, 0, 0, 0])(2, 0.0), "receiver must give"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("kind", [DifferentialLink, CoherentLink])
@pytest.mark.tensorflow
def test_a_link_has_no_assertion_for_xla_to_warn_of(kind):
    link = kind(channel_model=make_channel("itu-va", 200), tx_iqi="severe", num_blocks=2)
    graph = tf.function(lambda: link(2, snr_db=10.0)).get_concrete_function().graph
    assert "Assert" not in operations_in(graph)
