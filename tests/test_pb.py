"""The parameter-based and RX-only compensators, and pre-distortion from their estimates."""

import functools

import numpy as np
import pytest
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import (
    DifferentialAlamoutiEncoder,
    DifferentialDetector,
    PBCompensator,
    PreDistorter,
    RxIQI,
    RxOnlyCompensator,
    TxIQI,
    WLCompensator,
)
from iqi_sionna.layers.psk import psk_points
from iqi_sionna.links import DifferentialLink, make_resource_grid

SEVERE = Imbalance.preset("severe")
FRAMES, STARTUP, COUNTED = 12, 650, 250
GRID = make_resource_grid(1 + STARTUP + COUNTED)
STATIC, FAST = ("rayleigh", 0), ("itu-va", 200)


@functools.cache
def layer(kind, *args, **kwargs):
    """Every test uses the same shapes, so each layer compiles once."""
    return kind(GRID, *args, **kwargs)


@functools.cache
def fading(channel, antennas):
    config.seed = 1
    model = make_channel(*channel, num_rx_ant=antennas)
    return GenerateOFDMChannel(model, GRID)(FRAMES).numpy()[:, 0, :, 0]


@functools.cache
def sent(bits):
    labels = np.random.default_rng(2).integers(2**bits, size=(FRAMES, 124 * (STARTUP + COUNTED)))
    x = layer(DifferentialAlamoutiEncoder)(psk_points(bits)[labels].astype(np.complex64))
    return x, ((labels[..., None] >> np.arange(bits)[::-1]) & 1).reshape(FRAMES, -1)


def received(snr_db, channel=STATIC, tx=SEVERE, rx=SEVERE, bits=2, antennas=1, gamma_t=0j):
    x = TxIQI(tx)(PreDistorter(gamma_t)(sent(bits)[0])).numpy()
    y = np.sum(fading(channel, antennas) * x, axis=2)[:, None]
    noise = np.random.default_rng(3).standard_normal((*y.shape, 2), np.float32)
    return RxIQI(rx)(y + noise.view(np.complex64)[..., 0] * (10 ** (-snr_db / 10) / 2) ** 0.5)


def ber(y, kind=None, bits=2, skip=STARTUP, **options):
    if kind:
        y = layer(kind, bits, **options)(y)
    wrong = layer(DifferentialDetector, bits, hard_out=True)(y).numpy() != sent(bits)[1]
    return wrong[:, skip * 124 * bits :].mean()


def estimates(y, kind=PBCompensator, **options):
    compensator = layer(kind, 2, **options)
    return compensator.estimates(compensator(y, return_state=True)[1])


def errors(found):
    return (
        np.abs(found.gamma_r / SEVERE.gamma_r - 1),
        np.abs(found.gamma_t_squared / SEVERE.gamma_t**2 - 1),
    )


@pytest.mark.parametrize(("channel", "snr_db"), [(STATIC, 20), (FAST, 30)])
def test_every_frame_estimates_both_parameters_within_5_percent(channel, snr_db):
    found = estimates(received(snr_db, channel))
    assert max(error.max() for error in errors(found)) < 0.05
    np.testing.assert_allclose(found.tx_irr_db, SEVERE.irr_db, atol=0.2)
    np.testing.assert_allclose(found.rx_irr_db, SEVERE.irr_db, atol=0.2)


def test_static_channel_pb_is_no_worse_than_wl_and_has_no_floor():
    y = received(20)
    assert ber(y, PBCompensator) < ber(y, WLCompensator)
    assert ber(received(40), PBCompensator) < 3e-6


def test_fast_channel_pb_beats_wl():
    y = received(30, FAST)
    assert ber(y, PBCompensator) < 0.6 * ber(y, WLCompensator)


def test_start_up_is_the_wl_receiver():
    y = received(30, FAST)
    pb, wl = (layer(kind, 2)(y) for kind in (PBCompensator, WLCompensator))
    detect = layer(DifferentialDetector, 2, hard_out=True)
    rates = [
        (detect(z).numpy() != sent(2)[1])[:, 100 * 248 : STARTUP * 248].mean() for z in (pb, wl)
    ]
    assert rates[0] == pytest.approx(rates[1], rel=0.1)


@pytest.mark.parametrize("tx", [None, Imbalance.from_irr(35)])
def test_pb_loses_nothing_to_wl_without_tx_imbalance(tx):
    y = received(20, tx=tx)
    assert ber(y, PBCompensator) < ber(y, WLCompensator)
    assert np.all(estimates(y).tx_irr_db > 32)


def test_given_parameters_need_no_start_up_and_no_sign():
    y = received(30, FAST)
    given = {"gamma_r": SEVERE.gamma_r, "gamma_t": -SEVERE.gamma_t}
    assert ber(y, PBCompensator, **given) == pytest.approx(ber(y, PBCompensator), rel=0.1)
    assert ber(y, PBCompensator, skip=20, **given) < 0.6 * ber(y, WLCompensator, skip=20)


@pytest.mark.parametrize("kind", [PBCompensator, RxOnlyCompensator])
def test_degenerate_input_stays_finite(kind):
    clean = received(np.inf, tx=None, rx=None).numpy()
    assert ber(clean, kind) == 0
    silent_then_loud = clean * (np.arange(clean.shape[3]) > 1400)[:, None].astype(np.float32)
    one_sided = clean * (np.arange(64) > 32).astype(np.float32)
    for y in (0 * clean, 0 * clean + 1, silent_then_loud, one_sided):
        output, state = layer(kind, 2)(y, return_state=True)
        assert np.isfinite(output).all() and np.isfinite(state).all()


@pytest.mark.parametrize("gain", [1e-5, 1e5])
def test_estimates_ignore_the_receiver_gain(gain):
    y = received(20)
    np.testing.assert_allclose(
        estimates(y * gain).gamma_t_squared, estimates(y).gamma_t_squared, rtol=5e-3
    )


@pytest.mark.slow
def test_each_antenna_has_its_own_gamma_r_and_the_course_freezes():
    mixers = [SEVERE, Imbalance.from_irr(20, 130)]
    course = layer(PBCompensator, 2).track(received(20, rx=mixers, antennas=2))
    assert course.gamma_r.shape == (FRAMES, 1 + STARTUP + COUNTED, 2)
    assert np.abs(course.gamma_r[:, STARTUP] / [each.gamma_r for each in mixers] - 1).max() < 0.05
    error = errors(course)[1].mean(axis=0)
    assert error[STARTUP] < 0.02 < error[3]
    assert np.all(course.gamma_t_squared[:, STARTUP:] == course.gamma_t_squared[:, -1:])


@pytest.mark.parametrize("channel", [STATIC, FAST])
@pytest.mark.parametrize("snr_db", [10, 22])
def test_rx_only_is_within_0_3_db_of_no_imbalance(channel, snr_db):
    compensated = ber(received(snr_db, channel, tx=None), RxOnlyCompensator, skip=20)
    assert compensated < ber(received(snr_db - 0.3, channel, tx=None, rx=None), skip=20)


def test_rx_only_reports_gamma_r_alone():
    found = estimates(received(30, tx=None), RxOnlyCompensator)
    assert errors(found)[0].max() < 0.02
    assert np.isnan(found.tx_irr_db).all()


def test_probe_finds_the_sign_that_cancels_the_tx_image():
    root = estimates(received(20)).gamma_t[0]
    right = min(root, -root, key=lambda candidate: abs(candidate - SEVERE.gamma_t))
    assert estimates(received(20, gamma_t=right)).tx_irr_db.min() > 30
    assert estimates(received(20, gamma_t=-right)).tx_irr_db.max() < SEVERE.irr_db


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "gradients"}, "Did you mean 'gradient'"),
        ({"startup_blocks": 0, "gamma_r": 0.1}, "give both gamma_r and gamma_t"),
        ({"startup_blocks": -1}, "startup_blocks"),
        ({"forgetting": 0}, "forgetting"),
        ({"gamma_r": 1.5}, "gamma_r must be complex with a modulus below 1"),
        ({"gamma_t": "severe"}, "gamma_t must be complex"),
        ({"gamma_t": [0.1, 0.2]}, "one number for both TX antennas"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        PBCompensator(GRID, 2, **options)


def test_bad_reads():
    with pytest.raises(ValueError, match="return_state=True"):
        PBCompensator(GRID, 2).estimates()
    with pytest.raises(ValueError, match="a state that this layer returned"):
        PBCompensator(GRID, 2).estimates(np.zeros((1, 1000), np.float32))
    with pytest.raises(ValueError, match="2 antennas, one for each gamma_r"):
        RxOnlyCompensator(GRID, 2, gamma_r=[0.1, 0.2])(np.zeros((1, 1, 3, 4, 64), np.complex64))


def test_default_warm_up_covers_the_start_up():
    link = DifferentialLink("pb")
    assert link.warmup_blocks > link.receiver_layers[0].startup_blocks == STARTUP


@pytest.mark.slow
def test_gradient_estimator_converges_but_is_far_coarser():
    y = received(20)
    pairs = zip(errors(estimates(y, estimator="gradient")), errors(estimates(y)), strict=True)
    for coarse, fine in pairs:
        assert 5 * np.median(fine) < np.median(coarse) < 0.6


@pytest.mark.slow
def test_rx_only_with_a_given_gamma_r_undoes_the_mixer():
    output = layer(RxOnlyCompensator, 2, gamma_r=SEVERE.gamma_r)(received(20)).numpy()
    expected = SEVERE.alpha * received(20, rx=None).numpy()
    np.testing.assert_allclose(output[..., 33:], expected[..., 33:], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PBCompensator, RxOnlyCompensator])
def test_four_antennas(kind):
    y = received(9, tx=SEVERE if kind is PBCompensator else None, antennas=4)
    # Compensating the transmitter has an SNR cost of its own.
    cost_db = 2.5 if kind is PBCompensator else 0.3
    assert ber(y, kind) < ber(received(9 - cost_db, tx=None, rx=None, antennas=4))


def link_bers(channel, snr_db, bits, frames):
    """`pb` and `wl` on the same frames."""
    rates = []
    for receiver in ("pb", "wl"):
        link = DifferentialLink(
            receiver,
            num_bits_per_symbol=bits,
            tx_iqi=SEVERE,
            rx_iqi=SEVERE,
            channel_model=make_channel(*channel),
            warmup_blocks=700,
            num_blocks=300,
        )
        config.seed = 4
        batches = [link(20, snr_db=snr_db) for _ in range(frames // 20)]
        rates.append(np.mean([np.mean(bits != bits_hat) for bits, bits_hat in batches]))
    return rates


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "published"), [(2, 1.9e-3), (3, 1.3e-2)])
def test_link_at_200_kmh(bits, published):
    pb, wl = link_bers(FAST, 30, bits, 200)
    assert pb < 0.6 * wl
    assert 0.6 * published < pb < 1.05 * published


@pytest.mark.slow
@pytest.mark.parametrize("bits", [2, 3])
@pytest.mark.parametrize("snr_db", [20, 40])
def test_link_on_a_static_channel(bits, snr_db):
    pb, wl = link_bers(STATIC, snr_db, bits, 400)
    assert pb <= 1.15 * wl
    assert snr_db == 20 or pb < 1e-5
