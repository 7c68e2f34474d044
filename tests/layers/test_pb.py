"""The parameter-based and RX-only compensators, and pre-distortion from their estimates.

The BERs of `wl` are held here too, on the frames that `pb` gets. A test that compiles `pb` or
`rx-only` is marked slow.
"""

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
from iqi_sionna.layers.core.psk import psk_points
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
def generator(channel, antennas):
    grid = make_resource_grid(1) if channel == STATIC else GRID
    return GenerateOFDMChannel(make_channel(*channel, num_rx_ant=antennas), grid)


@functools.cache
def fading(channel, antennas, batch):
    config.seed = 1 + batch
    h = generator(channel, antennas)(FRAMES).numpy()[:, 0, :, 0]
    return h[..., :1, :] if channel == STATIC else h


@functools.cache
def sent(bits):
    labels = np.random.default_rng(2).integers(2**bits, size=(FRAMES, 124 * (STARTUP + COUNTED)))
    x = layer(DifferentialAlamoutiEncoder)(psk_points(bits)[labels].astype(np.complex64))
    return x, ((labels[..., None] >> np.arange(bits)[::-1]) & 1).reshape(FRAMES, -1).astype(bool)


@functools.lru_cache(4)
def transmitted(bits, tx, gamma_t):
    return TxIQI(tx)(PreDistorter(gamma_t)(sent(bits)[0])).numpy()


@functools.lru_cache(4)
def unit_noise(shape, batch):
    parts = np.random.default_rng(3 + batch).standard_normal((*shape, 2), np.float32)
    return parts.view(np.complex64)[..., 0] * 0.5**0.5


def received(snr_db, channel=STATIC, tx=SEVERE, rx=SEVERE, bits=2, antennas=1, gamma_t=0j, batch=0):
    y = np.sum(fading(channel, antennas, batch) * transmitted(bits, tx, gamma_t), axis=2)[:, None]
    return RxIQI(rx)(y + unit_noise(y.shape, batch) * 10 ** (-snr_db / 20))


def ber(y, kind=None, bits=2, skip=STARTUP, **options):
    if kind:
        y = layer(kind, bits, **options)(y)
    found = layer(DifferentialDetector, bits, hard_out=True)(y).numpy()
    return np.mean(found[:, skip * 124 * bits :] != sent(bits)[1][:, skip * 124 * bits :])


def mean_bers(kinds, batches, snr_db, channel=STATIC, bits=2, **mixers):
    """The BER behind each kind of compensator, on the same `batches` of frames."""
    grids = (received(snr_db, channel, bits=bits, batch=k, **mixers) for k in range(batches))
    return np.mean([[ber(y, kind, bits) for kind in kinds] for y in grids], axis=0).tolist()


def estimates(y, kind=PBCompensator, **options):
    compensator = layer(kind, 2, **options)
    return compensator.estimates(compensator(y, return_state=True)[1])


def errors(found):
    return (
        np.abs(found.gamma_r / SEVERE.gamma_r - 1),
        np.abs(found.gamma_t_squared / SEVERE.gamma_t**2 - 1),
    )


@pytest.mark.statistical
@pytest.mark.parametrize(("channel", "snr_db"), [(STATIC, 20), (FAST, 30)])
def test_every_frame_estimates_both_parameters_within_3_percent(channel, snr_db):
    found = estimates(received(snr_db, channel))
    assert max(error.max() for error in errors(found)) < 0.03
    np.testing.assert_allclose(found.tx_irr_db, SEVERE.irr_db, atol=0.2)
    np.testing.assert_allclose(found.rx_irr_db, SEVERE.irr_db, atol=0.2)


def fast_ber(kind, **options):
    """Over several batches, as one holds too few fades. `pb` has 0.45 of `wl`'s BER here."""
    return np.mean([ber(received(30, FAST, batch=i), kind, **options) for i in range(4)])


@pytest.mark.statistical
def test_fast_channel_pb_beats_wl():
    assert fast_ber(PBCompensator) < 0.5 * fast_ber(WLCompensator)


@pytest.mark.statistical
def test_start_up_is_the_wl_receiver():
    y = received(30, FAST)
    pb, wl = (layer(kind, 2)(y) for kind in (PBCompensator, WLCompensator))
    detect = layer(DifferentialDetector, 2, hard_out=True)
    rates = [
        (detect(z).numpy() != sent(2)[1])[:, 100 * 248 : STARTUP * 248].mean() for z in (pb, wl)
    ]
    assert rates[0] == pytest.approx(rates[1], rel=0.1)


@pytest.mark.statistical
@pytest.mark.parametrize("tx", [None, Imbalance.from_irr(35)])
def test_pb_loses_nothing_to_wl_without_tx_imbalance(tx):
    y = received(20, tx=tx)
    assert ber(y, PBCompensator) < ber(y, WLCompensator)
    assert np.all(estimates(y).tx_irr_db > 32)


@pytest.mark.statistical
def test_given_parameters_need_no_start_up_and_no_sign():
    y = received(30, FAST)
    given = {"gamma_r": SEVERE.gamma_r, "gamma_t": -SEVERE.gamma_t}
    assert ber(y, PBCompensator, **given) == pytest.approx(ber(y, PBCompensator), rel=0.1)
    assert fast_ber(PBCompensator, skip=20, **given) < 0.5 * fast_ber(WLCompensator, skip=20)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", [PBCompensator, RxOnlyCompensator])
def test_degenerate_input_stays_finite(kind):
    clean = received(np.inf, tx=None, rx=None).numpy()
    assert ber(clean, kind) == 0
    silent_then_loud = clean * (np.arange(clean.shape[3]) > 1400)[:, None].astype(np.float32)
    one_sided = clean * (np.arange(64) > 32).astype(np.float32)
    for y in (0 * clean, 0 * clean + 1, silent_then_loud, one_sided):
        output, state = layer(kind, 2)(y, return_state=True)
        assert np.isfinite(output).all() and np.isfinite(state).all()


@pytest.mark.statistical
@pytest.mark.parametrize("gain", [1e-5, 1e5])
def test_estimates_ignore_the_receiver_gain(gain):
    y = received(20)
    np.testing.assert_allclose(
        estimates(y * gain).gamma_t_squared, estimates(y).gamma_t_squared, rtol=5e-3
    )


@pytest.mark.statistical
def test_each_antenna_has_its_own_gamma_r_and_the_course_freezes():
    mixers = [SEVERE, Imbalance.from_irr(20, 130)]
    course = layer(PBCompensator, 2).track(received(20, rx=mixers, antennas=2))
    assert course.gamma_r.shape == (FRAMES, 1 + STARTUP + COUNTED, 2)
    assert np.abs(course.gamma_r[:, STARTUP] / [each.gamma_r for each in mixers] - 1).max() < 0.05
    error = errors(course)[1].mean(axis=0)
    assert error[STARTUP] < 0.02 < error[3]
    assert np.all(course.gamma_t_squared[:, STARTUP:] == course.gamma_t_squared[:, -1:])


@pytest.mark.statistical
@pytest.mark.parametrize("channel", [STATIC, FAST])
@pytest.mark.parametrize("snr_db", [10, 22])
def test_rx_only_is_within_0_1_db_of_no_imbalance(channel, snr_db):
    compensated = ber(received(snr_db, channel, tx=None), RxOnlyCompensator, skip=20)
    assert compensated < ber(received(snr_db - 0.1, channel, tx=None, rx=None), skip=20)


@pytest.mark.statistical
def test_rx_only_reports_gamma_r_alone():
    found = estimates(received(30, tx=None), RxOnlyCompensator)
    assert errors(found)[0].max() < 0.02
    assert np.isnan(found.tx_irr_db).all()


@pytest.mark.statistical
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


@pytest.mark.long
def test_gradient_estimator_has_a_lower_ber_at_200_kmh():
    grids = [received(30, FAST, batch=batch) for batch in range(4)]
    gradient = np.mean([ber(y, PBCompensator, estimator="gradient") for y in grids])
    assert gradient / np.mean([ber(y, WLCompensator) for y in grids]) < 0.28


@pytest.mark.statistical
def test_gradient_estimator_converges_but_is_far_coarser():
    y = received(20)
    pairs = zip(errors(estimates(y, estimator="gradient")), errors(estimates(y)), strict=True)
    for coarse, fine in pairs:
        assert 5 * np.median(fine) < np.median(coarse) < 0.35


@pytest.mark.statistical
def test_rx_only_with_a_given_gamma_r_undoes_the_mixer():
    output = layer(RxOnlyCompensator, 2, gamma_r=SEVERE.gamma_r)(received(20)).numpy()
    expected = SEVERE.alpha * received(20, rx=None).numpy()
    np.testing.assert_allclose(output[..., 33:], expected[..., 33:], atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("kind", [PBCompensator, RxOnlyCompensator])
def test_four_antennas(kind):
    y = received(9, tx=SEVERE if kind is PBCompensator else None, antennas=4)
    # Compensating the transmitter has an SNR cost of its own.
    cost_db = 1.8 if kind is PBCompensator else 0.1
    assert ber(y, kind) < ber(received(9 - cost_db, tx=None, rx=None, antennas=4))


@pytest.mark.parametrize(
    ("kind", "bits", "snr_db", "loss_db"),
    [
        (WLCompensator, 2, 14.5, 1.5),
        pytest.param(WLCompensator, 3, 18.8, 1.5, marks=pytest.mark.statistical),
        pytest.param(PBCompensator, 2, 14.5, 1.4, marks=pytest.mark.statistical),
        pytest.param(PBCompensator, 3, 18.8, 1.4, marks=pytest.mark.statistical),
    ],
)
def test_the_snr_loss_at_a_ber_of_1e_2(kind, bits, snr_db, loss_db):
    (ideal,) = mean_bers([None], 3, snr_db, bits=bits, tx=None, rx=None)
    (compensated,) = mean_bers([kind], 3, snr_db + loss_db, bits=bits)
    # Half a dB is over 15 % here.
    assert compensated == pytest.approx(ideal, rel=0.06)


@pytest.mark.statistical
@pytest.mark.parametrize(("bits", "stated"), [(2, [1.27e-3, 2.88e-3]), (3, [1.18e-2, 2.58e-2])])
def test_the_manuals_bers_at_200_kmh(bits, stated):
    pb, wl = mean_bers([PBCompensator, WLCompensator], 8, 30, FAST, bits)
    assert pb == pytest.approx(stated[0], rel=0.12)
    assert wl == pytest.approx(stated[1], rel=0.06)


@pytest.mark.statistical
@pytest.mark.parametrize(("bits", "most"), [(2, 0.94), (3, 1.03)])
def test_pb_matches_wl_on_a_static_channel_at_20_db(bits, most):
    pb, wl = mean_bers([PBCompensator, WLCompensator], 10, 20, bits=bits)
    assert pb / wl < most


@pytest.mark.long
@pytest.mark.parametrize("bits", [2, 3])
def test_a_static_channel_at_40_db_has_a_ber_below_2e_6(bits):
    """Plain frames, as a check on the far lower figures from deep fades."""
    pb, wl = mean_bers([PBCompensator, WLCompensator], 20, 40, bits=bits)
    assert max(pb, wl) < 2e-6
