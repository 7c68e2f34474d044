"""Pilots, LLRs, Eb/N0 and floors are right without an argument for it."""

import keras
import numpy as np
import pytest
from backends import gradients, in_graph, tensor
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops
from random_links import SMALL
from sionna.phy import config
from sionna.phy.channel import AWGN, CIRDataset
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from support import SEVERE, measure_ber, plain_encode, plain_receive

from iqi_sionna import Imbalance, layers, theory
from iqi_sionna.channels import make_channel
from iqi_sionna.layers.core.qam import psk_or_qam
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, rows, run, sweep
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.constellation import psk_points

LTE = make_resource_grid(25, numerology="lte-1.4mhz")
STRONG = Imbalance.preset("severe")


def spacing(link):
    return link.pipeline.spec.payload.pilots.spacing


def on_lte(receiver, channel, **arguments):
    return CoherentLink(receiver, channel_model=channel, resource_grid=LTE, **arguments)


@given(st.floats(0, 600), st.floats(0.5, 6), st.sampled_from(["coherent-ls", "coherent-wl"]))
def test_default_pilots_sample_the_fading_densely_enough_and_no_more(speed_kmh, ghz, receiver):
    link = {"receiver": receiver, "speed_kmh": speed_kmh, "carrier_ghz": ghz, "snr_db": 0}
    spec = Settings(**link, numerology="lte-1.4mhz").link()
    periods = speed_kmh / 3.6 * ghz / 0.299792458 * 2 / spec.frame.grid.symbol_rate
    found, most = spec.payload.pilots.spacing, 0.2 if receiver == "coherent-wl" else 0.1
    assert found == 2 or found * periods <= most * (1 + 1e-9)
    assert found == 8 or (found + 1) * periods > most * (1 - 1e-9)
    assert Settings(**link, pilot_spacing=11).link().payload.pilots.spacing == 11


@pytest.mark.statistical
@pytest.mark.parametrize(("receiver", "mixers"), [("coherent-wl", SEVERE), ("coherent-ls", {})])
def test_the_default_spacing_is_about_the_best(receiver, mixers):
    link = {"receiver": receiver, "channel": "itu-va", "speed_kmh": 400, "ebno_db": 20, **mixers}
    link |= {"blocks": 48, "warmup_blocks": 0, "modulation": "16qam", "domain": "frequency"}
    curves = [{}, *({"pilot_spacing": x} for x in (2, 4, 8))]
    result = run(Experiment(link=link, curve=curves, stop={"frames": 100}))
    default, *others = (point.ber.value for point in result.points)
    assert default < 1.12 * min(others) and default < 0.9 * others[-1]
    assert [row["blocks_between_pilots"] for row in rows(result)][1:] == [2, 4, 8]


def test_a_link_finds_the_doppler_shift_of_any_model():
    fast = make_channel("epa", 150)
    a, tau = (x.numpy() for x in fast(300, 50, 1 / LTE.ofdm_symbol_duration))
    ends = 1, 1, 1, 2, a.shape[-2]
    moving = CIRDataset(lambda: zip(a, tau, strict=True), 8, *ends, 50)
    static = CIRDataset(lambda: zip(a[..., :1], tau, strict=True), 8, *ends, 1)
    models = fast, lambda *arguments: fast(*arguments), moving, static
    named, unknown, replayed, still = (spacing(on_lte("coherent-wl", x)) for x in models)
    assert (named, still) == (4, 8) and {unknown, replayed} <= {3, 4}


def test_a_saved_link_keeps_its_pilots():
    stored = on_lte("coherent-wl", make_channel("epa", 200)).get_config()
    assert spacing(CoherentLink.from_config(stored)) == 3
    assert spacing(CoherentLink.from_config(stored | {"receiver_options": {}})) == 8


def test_default_pilots_that_a_link_cannot_change_are_refused_on_a_faster_channel():
    fast = make_channel("epa", 200)
    with pytest.raises(ValueError, match=r"8 blocks apart, .* every 2"):
        on_lte(layers.LSDetector(LTE), fast)
    assert spacing(on_lte(layers.LSDetector(LTE, pilot_spacing=8), fast)) == 8
    link = on_lte("coherent-wl", "epa")
    link.channel_model = fast
    with pytest.raises(ValueError, match="State its pilot_spacing"):
        link.follow_channel()


@pytest.mark.parametrize(
    "name", ["qpsk", *(pytest.param(x, marks=pytest.mark.slow) for x in ("8psk", "16qam"))]
)
def test_llrs_with_a_known_channel_are_sionnas_unless_there_is_more_than_noise(name):
    rng, grid, alphabet = np.random.default_rng(0), make_resource_grid(8), psk_or_qam(None, name)
    encoder = layers.AlamoutiEncoder(grid)
    sent = encoder(rng.choice(alphabet.points, (6, encoder.num_symbols))).numpy()
    detector = layers.CoherentDetector(grid, constellation=name)
    demapper = Demapper("app", constellation=alphabet.constellation("single"))
    for mixer, no in ((Imbalance(), 1.0), (Imbalance(), 0.03), (STRONG, 0.003)):
        y, h = plain_receive(rng, sent, mixer, no, antennas=2)
        exact, llrs = demapper(*layers.AlamoutiCombiner(grid)(y, h, no)), detector(y, h, no)
        if mixer is STRONG:
            assert np.mean(np.abs(llrs)) < 0.2 * np.mean(np.abs(exact))
        else:
            np.testing.assert_allclose(llrs, exact, rtol=1e-3, atol=1e-3)


@pytest.mark.long
def test_the_ideal_link_has_the_coded_bler_of_sionnas_own_blocks():
    config.seed = 1
    link = CoherentLink(channel_model="awgn", coderate=0.5, num_blocks=4)
    (point,) = sweep(link, snr_db=1.25, frames=3000).points
    _, n, k = link.pipeline.spec.payload.codewords
    encoder, bits, no = LDPC5GEncoder(k, n), BinarySource()([3000, k]), 10**-0.125
    llrs = Demapper("app", "qam", 2)(AWGN()(Mapper("qam", 2)(encoder(bits)), no), no)
    decoded = in_graph(LDPC5GDecoder(encoder), jit_compile=True)(llrs)
    assert point.bler.value == pytest.approx(np.any(decoded != bits, axis=1).mean(), abs=0.03)


def sent_power(*chain, frames=4000):
    """Of QPSK that has passed these layers, on the active subcarriers."""
    config.seed, rng = 1, np.random.default_rng(0)
    x = rng.choice(psk_points(2), (frames, 1, 2, 4, SMALL.fft_size))
    for layer in filter(None, chain):
        x = layer(x)
    return np.mean(np.abs(x.numpy()[..., np.asarray(SMALL.effective_subcarrier_ind)]) ** 2)


def charged(link):
    return link.ebno_to_no(3.0) / (link.pipeline.spec.payload.no_at_0_db * 10**-0.3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"tx_iqi": "severe", "rx_iqi": "severe"},
        {"tx_iqi": ["severe", STRONG.with_filters([1, 0.4], [0.9, 0.1], 0.2)]},
        {"tx_iqi": "moderate", "tx_spread": (0.3, 3, "paper")},
        {"tx_spread": (3, 3)},
        {"tx_iqi": STRONG.with_filters(skew=0.3), "predistorter": [STRONG.gamma_t, 0.3j]},
    ],
)
def test_ebno_charges_the_power_that_is_sent(arguments):
    before = layers.PreDistorter(arguments["predistorter"]) if "predistorter" in arguments else None
    link = DifferentialLink(resource_grid=SMALL, **arguments | {"predistorter": before})
    assert charged(link) == pytest.approx(sent_power(before, link.tx_iqi), rel=0.006)


@settings(max_examples=6)
@given(st.floats(-2, 2), st.floats(0, 0.3), st.sampled_from([None, "0.3,2"]))
def test_an_experiment_charges_what_a_link_does(gain_db, skew, spread):
    link = {"tx_gain_db": gain_db, "tx_skew": skew, "tx_spread": spread, "tx_i_filter": [1, 0.2]}
    spec = Settings(ebno_db=0, iqi_convention="paper", blocks=2, **link).link()
    made = DifferentialLink(
        tx_iqi=spec.tx_iqi.imbalances, tx_spread=spec.tx_iqi.spread, num_blocks=2
    )
    assert spec.no_at_0_db == pytest.approx(made.ebno_to_no(0.0), rel=1e-5)


def test_graphs_and_gradients_follow_weights_that_are_set_later():
    link = DifferentialLink(resource_grid=SMALL, tx_iqi=layers.TxIQI(trainable=True))
    compiled = in_graph(link.ebno_to_no, jit_compile=True)
    before = compiled(tensor(3.0))
    link.tx_iqi.imbalance = Imbalance(2, 0.5)
    assert charged(link) == pytest.approx(4.25)
    assert float(compiled(tensor(3.0)) / before) == pytest.approx(4.25)
    (slope,) = gradients(lambda: link.ebno_to_no(tensor(3.0)) / float(before), [link.tx_iqi.alpha])
    np.testing.assert_allclose(slope, [[4, 0]], atol=1e-5)


@pytest.mark.slow
def test_a_mixer_that_only_amplifies_gains_nothing_at_one_ebno():
    plain, loud = (
        DifferentialLink(resource_grid=SMALL, tx_iqi=x) for x in (None, Imbalance(alpha=2))
    )
    first, second = sweep({"plain": plain, "loud": loud}, ebno_db=8, frames=200).points
    assert first.bit_errors == second.bit_errors > 0
    assert first.info.snr_db - second.info.snr_db == pytest.approx(20 * np.log10(2))


@pytest.mark.slow
def test_overfit_reaches_the_detector_however_the_layers_are_chained():
    rng, grid = np.random.default_rng(0), make_resource_grid(6, 8)
    sent = plain_encode(rng.choice(psk_points(2), (2, 60)), grid)
    y, no = tensor(plain_receive(rng, sent, STRONG, 0.1)[0], "complex64"), tensor(0.1)
    wl, detector = layers.WLCompensator(grid), layers.DifferentialDetector(grid)
    stated, none = (layers.DifferentialDetector(grid, overfit=x) for x in (wl.overfit, 0))
    unmarked = wl(y).numpy()
    expected = stated(unmarked, no)
    grid_in, no_in = keras.Input(y.shape[1:], dtype="complex64"), keras.Input([])
    between = layers.SionnaLayer(lambda x: x * 1)
    ways = [
        lambda: detector(wl(y), no),
        lambda: detector(inputs=wl(y, return_state=True)[0], no=no),
        in_graph(lambda: detector(wl(y), no)),
        lambda: keras.Sequential([wl, between, detector])(y, no=no),
        lambda: keras.Model([grid_in, no_in], detector(wl(grid_in), no_in))([y, ops.full([2], no)]),
    ]
    for way in ways:
        np.testing.assert_allclose(way(), expected, rtol=1e-4, atol=1e-4)
    np.testing.assert_array_equal(none(wl(y), no), detector(unmarked, no))
    assert np.mean(np.abs(none(wl(y), no))) > 1.3 * np.mean(np.abs(expected))


@pytest.mark.slow
def test_a_link_gives_a_function_of_layers_the_llrs_of_the_named_receiver():
    wl, detector = layers.WLCompensator(SMALL), layers.DifferentialDetector(SMALL)
    outputs = []
    for receiver in ("wl", lambda y, no: detector(wl(y) * 1, no)):
        link = DifferentialLink(receiver, resource_grid=SMALL, warmup_blocks=0, hard_out=False)
        config.seed = 1
        outputs.append(link(4, snr_db=10)[1])
    np.testing.assert_allclose(*outputs, rtol=1e-3, atol=1e-3)


def test_layers_that_adapt_get_their_warm_up_where_the_frame_has_room():
    def warmup(first, **frame):
        chain = keras.Sequential([first, layers.DifferentialDetector(SMALL)])
        return DifferentialLink(chain, **frame).warmup_blocks

    grid = make_resource_grid(121, SMALL.fft_size)
    assert warmup(layers.WLCompensator(SMALL), resource_grid=grid) == 100
    assert warmup(layers.PBCompensator(SMALL, startup_blocks=30), resource_grid=grid) == 80
    assert warmup(layers.WLCompensator(SMALL), resource_grid=grid, num_blocks=120) == 0
    assert warmup(layers.WLCompensator(SMALL), resource_grid=SMALL) == 0
    pair = layers.PairDetector(make_resource_grid(2))
    assert DifferentialLink(pair, num_blocks=5).warmup_blocks == 100


@pytest.mark.statistical
def test_the_tx_floor_of_qpsk_is_that_of_a_link():
    link = DifferentialLink(num_blocks=20, warmup_blocks=5, tx_iqi=layers.TxIQI())
    for irr_db, angle in ((11.62, 0), (11, 0), (9, 90)):
        link.tx_iqi.imbalance = Imbalance.from_irr(irr_db, angle)
        floor = theory.tx_floor(irr_db, 2, angle_deg=angle)
        assert measure_ber(link, 200, 400, 200) == pytest.approx(floor, rel=0.08)


@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@pytest.mark.parametrize(("bits", "warned", "settled"), [(2, 4, 10), (3, 9, 20)])
def test_wl_settles_when_its_warning_says(bits, warned, settled):
    def link(warmup):
        frame = {"num_blocks": 50 - warmup, "warmup_blocks": warmup, "num_bits_per_symbol": bits}
        return DifferentialLink("wl", channel_model=make_channel("itu-va", 50), **frame, **SEVERE)

    assert f"warmup_blocks to {settled}" in link(warned).warnings[0]
    config.seed = 1
    sent, found = link(0)(500, snr_db=25)
    by_block = np.mean(np.reshape(sent != found, (500, 50, -1)), axis=(0, 2))
    steady = by_block[30:].mean()
    assert by_block[warned] > 1.5 * steady > by_block[settled : settled + 10].mean()
