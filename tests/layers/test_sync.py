"""Real oscillators, and the blind stages that undo them."""

import warnings

import keras
import numpy as np
import pytest
from backends import in_graph, tensor
from hypothesis import given
from hypothesis import strategies as st
from keras import ops
from sionna.phy import config
from support import SEVERE, complex_normal, mirrored, plain_encode, plain_receive

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.layers import (
    CarrierOffset,
    DCCanceller,
    DifferentialDetector,
    ImageCanceller,
    PhaseNoise,
    PhaseTracker,
    RxOnlyCompensator,
    Synchroniser,
    TimingOffset,
)
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, run
from iqi_sionna.spec.constellation import psk_points

RATE, GRID, MIXER = 5e6, make_resource_grid(60), Imbalance.preset("severe")
SYNCHRONISER, RX_ONLY = Synchroniser(GRID), RxOnlyCompensator(GRID)
BASE = {"blocks": 2, "snr_db": 10}


def leaked_share(layer, symbols):
    """The power that one subcarrier loses to the others."""
    tone = np.tile(np.exp(2j * np.pi * 5 * np.arange(64) / 64), (symbols, 1, 1, 1))
    return 1 - np.mean(np.abs(np.fft.fft(layer(tone))[..., 5] / 64) ** 2)


def test_an_offset_leaks_what_dirichlets_kernel_says():
    kept = (np.sin(np.pi * 0.2) / (64 * np.sin(np.pi * 0.2 / 64))) ** 2
    assert leaked_share(CarrierOffset(0.2 * 78_125, RATE), 1) == pytest.approx(1 - kept, rel=1e-4)


def test_phase_noise_has_wieners_variance_and_leak():
    config.seed, step = 1, 2 * np.pi * 400 / RATE
    lags = np.abs(np.subtract.outer(np.arange(64), np.arange(64)))
    expected = 1 - np.mean(np.exp(-step * lags / 2))
    assert leaked_share(PhaseNoise(400, RATE), 20_000) == pytest.approx(expected, rel=0.02)
    y = PhaseNoise(400, RATE)(np.ones((2000, 1, 2, 3000), "complex64")).numpy()
    np.testing.assert_array_equal(y[:, 0, 0], y[:, 0, 1])
    phase = np.unwrap(np.angle(y[:, 0, 0]))
    assert np.var(np.diff(phase)) == pytest.approx(step, rel=0.01)
    assert np.var(phase[:, [99, 2999]], axis=0) == pytest.approx(
        [100 * step, 3000 * step], rel=0.08
    )


@given(st.integers(0, 30), st.integers(1, 39), st.floats(-2.5e6, 2.5e6))
def test_impairments_continue_over_a_cut(delay, cut, cfo_hz):
    x = complex_normal(np.random.default_rng(0), 2, 1, 2, 40)
    delayed = np.pad(x, [(0, 0)] * 3 + [(delay, 0)])[..., :40]
    turned = x * np.exp(2j * np.pi * cfo_hz / RATE * np.arange(40))
    for layer, whole in ((TimingOffset(delay), delayed), (CarrierOffset(cfo_hz, RATE), turned)):
        first, state = layer(x[..., :cut], return_state=True)
        both = np.concatenate([first, layer(x[..., cut:], initial_state=state)], axis=-1)
        np.testing.assert_allclose(both, whole, atol=1e-5)


@pytest.mark.slow
def test_a_link_has_its_offsets_where_the_settings_say():
    link = DifferentialLink(num_blocks=20, sync="blind", dc_offset_db=-10, timing_offset=57)

    def record():
        draw = link.pipeline.draw(400, None)
        signal = link.pipeline.transmit(draw.bits, draw.channel)
        return link.pipeline.receive(signal, draw.noise, tensor(1e-6), before_sync=True)

    config.seed = 1
    y = in_graph(record, jit_compile=True)().numpy()[:, 0, 0]
    dc, power = y[:, :57].mean(), np.mean(np.abs(y - y[:, :57].mean()) ** 2, axis=0)
    assert abs(dc) ** 2 / power[300:3000].mean() == pytest.approx(0.1, rel=0.05)
    assert np.flatnonzero(power > 1e-4)[[0, -1]].tolist() == [57, 57 + 42 * 80 + 6]


def plain_samples(offset, late, snr_db=25, blocks=60, seed=0):
    """Samples behind a real radio, by NumPy alone, and the sent bits."""
    rng, grid = np.random.default_rng(seed), make_resource_grid(blocks)
    labels = rng.integers(4, size=(1, (blocks - 1) * 124))
    x = np.fft.ifft(
        np.fft.ifftshift(plain_encode(psk_points(2)[labels], grid), axes=-1), norm="ortho"
    )
    x = np.concatenate([x[..., -16:], x], axis=-1).reshape(2, -1)
    y = np.pad(sum(np.convolve(each, complex_normal(rng, 8) / 8**0.5) for each in x), (late, 240))
    y = y * np.exp(2j * np.pi * offset / 64 * np.arange(len(y)))
    y += complex_normal(rng, len(y)) * 10 ** (-snr_db / 20)
    y = (MIXER.alpha * y + MIXER.beta * y.conj() + 0.2)[: (blocks + 1) * 160]
    return y[None, None, None].astype("complex64"), np.stack([labels // 2, labels % 2], -1).ravel()


@given(st.floats(-15.5, 15.5), st.integers(0, 80), st.integers(0, 1000))
def test_the_synchroniser_finds_any_offset_and_timing(offset, late, seed):
    y = ImageCanceller()(DCCanceller()(plain_samples(offset, late, seed=seed)[0]))
    _, state = SYNCHRONISER.run_frame(y)
    assert float(SYNCHRONISER.cfo_hz(state)[0]) / 78_125 == pytest.approx(offset, abs=0.004)
    assert 7 <= float(SYNCHRONISER.window_start(state)[0]) - late <= 16


@pytest.mark.parametrize("late", [0, 75])
def test_a_stream_in_pieces_is_received(late):
    y, bits = plain_samples(1.3, late, snr_db=35, blocks=199)
    stages = DCCanceller, ImageCanceller, lambda **x: Synchroniser(GRID, **x)
    chain, grids = [stage(stateful=True) for stage in stages], []
    for piece in np.split(y, 4, axis=-1):
        for layer in chain:
            piece = layer(piece)
        grids.append(piece)
    decided = DifferentialDetector(GRID, hard_out=True)(ops.concatenate(grids, axis=3)).numpy()[0]
    assert np.mean(decided != bits) < 2e-4
    assert chain[1].gamma_r(chain[1].state).numpy()[0, 0] == pytest.approx(MIXER.gamma_r, abs=0.01)


@pytest.mark.slow
def test_the_tracker_follows_a_moving_phase_and_leaves_a_steady_one():
    rng = np.random.default_rng(1)
    x = plain_encode(psk_points(2)[rng.integers(4, size=(8, 59 * 124))], GRID)
    y, _ = plain_receive(rng, x + 0.25 * mirrored(x).conj(), Imbalance(), 0.01)
    phase = np.cumsum(rng.normal(size=(8, 120)) * 0.15, axis=1) * (np.arange(8) < 4)[:, None]
    found = PhaseTracker(GRID).phases(y * np.exp(1j * phase)[:, None, None, :, None])
    steps = np.angle(np.exp(1j * np.diff(found - phase)))[:, 40:]
    assert steps[:4].std() < 0.03 and steps[4:].std() < 0.002


@pytest.mark.parametrize(
    "setting", [{"cfo_hz": 50}, {"linewidth_hz": 1}, {"dc_offset_db": 0}, {"timing_offset": 3}]
)
def test_an_oscillator_gets_samples_and_warns_without_sync(setting):
    study = Experiment(link=BASE, curve=[{"label": "perfect"}, setting])
    assert [point.settings.link().draw.domain for point in study.plan()] == ["frequency", "time"]
    assert "nothing undoes" in study.warnings(study.plan())[0]
    study = Experiment(link={**BASE, **setting, "sync": "blind"})
    assert study.warnings(study.plan()) == []
    with pytest.warns(ModelWarning, match="nothing undoes"):
        DifferentialLink(num_blocks=2, **setting)
    with pytest.raises(ValueError, match="needs time samples"):
        DifferentialLink(domain="frequency", **setting)


def test_a_chosen_domain_stays_and_told_receivers_take_no_sync():
    curves = [{"label": "a", "domain": "frequency"}, {"label": "b"}, {"domain": "time"}]
    study = Experiment(link={**BASE, "cfo_hz": 9}, curve=curves)
    assert [point.settings.cfo_hz for point in study.plan()] == [None, 9, 9]
    message = "cfo_hz has no effect on 'a': it needs a domain other than 'frequency'"
    assert message in study.warnings(study.plan())
    curves = [{"receiver": name} for name in ("coherent", "coherent-ls")]
    study = Experiment(link={**BASE, "blocks": 4, "sync": "blind", "linewidth_hz": 9}, curve=curves)
    assert [point.settings.sync for point in study.plan()] == [None, "blind"]
    assert "'coherent' is not told of phase noise" in study.warnings(study.plan())[0]
    with pytest.raises(ValueError, match="blind or a pilot-aided"):
        CoherentLink(sync="blind")
    with pytest.raises(ValueError, match="at most one symbol, 80"):
        Experiment(link={**BASE, "timing_offset": 81})


@pytest.mark.long
def test_a_link_with_sync_survives_saving(tmp_path):
    radio = {"cfo_hz": 9e4, "linewidth_hz": 50, "dc_offset_db": -15, "timing_offset": 30}
    link = CoherentLink("coherent-ls", num_blocks=30, sync="blind", **radio)
    link.save(tmp_path / "link.keras")
    config.seed = 1
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert all(loaded.get_config()[key] == value for key, value in radio.items())
    bits, bits_hat = loaded(10, snr_db=25)
    assert np.mean(bits != bits_hat) < 2e-3


@pytest.mark.parametrize("kind", ["ours", "offset", "noise", "64-QAM"])
def test_estimates_warn_when_the_data_do_not_fit(kind):
    rng = np.random.default_rng(1)
    x = plain_encode(psk_points(2)[rng.integers(4, size=(2, 59 * 124))], GRID)
    if kind == "64-QAM":
        x = (rng.integers(8, size=(*x.shape, 2)) * 2 - 7) @ [1, 1j] / 9
    turn = np.exp(0.04j * (kind == "offset") * np.arange(120))[:, None]
    y, _ = plain_receive(rng, x * (kind != "noise"), Imbalance(), 0.05)
    y = MIXER.alpha * (y := y * turn) + MIXER.beta * mirrored(y).conj()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        RX_ONLY.track(y)
        RX_ONLY(y, return_state=True)
    assert sum("do not fit" in str(each.message) for each in caught) == 2 * (kind != "ours")


@pytest.mark.parametrize(
    ("cfo_hz", "most"),
    [
        pytest.param(0, 0.02, marks=pytest.mark.long),
        pytest.param(30, 0.02, marks=pytest.mark.long),
        pytest.param(1e5, 0.02, marks=pytest.mark.long),
    ],
)
def test_the_estimates_of_pb_are_right_with_sync(cfo_hz, most):
    link = {**SEVERE, "receiver": "pb", "snr_db": 25, "sync": "blind", "startup_blocks": 300}
    link |= {"blocks": 300, "warmup_blocks": 0, "cfo_hz": cfo_hz}
    result = run(Experiment(metric="estimates", link=link, stop={"frames": 30}))
    (curve,) = result.learning_curves
    assert result.warnings == []
    assert all(curve.percentiles[name][2][-1] < most for name in ("gamma_r", "gamma_t_squared"))


@pytest.mark.parametrize(
    ("more", "most"),
    [
        pytest.param({"speed_kmh": 120}, 0.006, marks=pytest.mark.long),
        pytest.param({"speed_kmh": 120, "pilot_boost_db": 6}, 0.006, marks=pytest.mark.long),
        pytest.param({"speed_kmh": 300}, 0.02, marks=pytest.mark.long),
        pytest.param({"speed_kmh": 500}, 0.045, marks=pytest.mark.long),
    ],
)
def test_the_pilot_tracker_keeps_16qam_in_lock_or_lets_go(more, most):
    """No tracking leaves 0.027, or 0.034 at 500 km/h, where tracking out of lock leaves 0.15."""
    link = {**SEVERE, "receiver": "coherent-wl", "modulation": "16qam", "pilot_spacing": 6}
    link |= {"channel": "itu-va", "snr_db": 25, "warmup_blocks": 96, "blocks": 48, **more}
    link |= {"cfo_hz": 25e3, "linewidth_hz": 100, "sync": "blind", "domain": "time"}
    (point,) = run(Experiment(link=link, stop={"frames": 32})).points
    assert point.ber.value < most


@pytest.mark.long
def test_the_pilot_tracker_lets_go_of_psk_on_a_wide_band():
    """There its phase is always significant, and following it out of lock leaves a BER over 0.2."""
    link = {**SEVERE, "receiver": "coherent-wl", "pilot_spacing": 6, "snr_db": 8, "speed_kmh": 300}
    link |= {"channel": "tdl-b100", "numerology": "nr-20mhz-30khz", "warmup_blocks": 96}
    link |= {"blocks": 48, "cfo_hz": 25e3, "linewidth_hz": 100, "sync": "blind", "domain": "time"}
    (point,) = run(Experiment(link=link, stop={"frames": 6})).points
    assert point.ber.value < 0.1
