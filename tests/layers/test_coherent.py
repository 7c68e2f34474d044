import numpy as np
import pytest
from backends import tensor
from sionna.phy.mimo import lmmse_equalizer
from sionna.phy.ofdm import LSChannelEstimator, PilotPattern
from support import complex_normal

from iqi_sionna.layers import AlamoutiCombiner, CoherentDetector, LSDetector
from iqi_sionna.links import make_resource_grid
from iqi_sionna.simulation import Experiment, run


def test_the_combiner_agrees_with_sionnas_lmmse_equalizer():
    rng, grid, no = np.random.default_rng(0), make_resource_grid(1, 8), np.array([0.1, 0.4])
    y, h = complex_normal(rng, 3, 1, 2, 2, 8), complex_normal(rng, 3, 1, 2, 1, 2, 1, 8)
    x_hat, no_eff = AlamoutiCombiner(grid, precision="double")(y, h, no.reshape(1, 1, 2))

    # (z1, z2*) = [[h1, -h2], [h2*, h1*]] (u1, u2*) / sqrt(2), stacked over the antennas.
    active = [1, 2, 3, 5, 6, 7]
    h1, h2 = (h[:, 0, :, 0, i, 0][..., active].swapaxes(1, 2) for i in (0, 1))
    z1, z2 = (y[:, 0, :, i][..., active].swapaxes(1, 2) for i in (0, 1))
    rows = np.stack([h1, -h2], -1), np.stack([h2.conj(), h1.conj()], -1)
    expected, variance = lmmse_equalizer(
        tensor(np.concatenate([z1, z2.conj()], -1)),
        tensor(np.concatenate(rows, -2) / np.sqrt(2)),
        tensor(np.diag(np.tile(no, 2)).astype(complex)),
        precision="double",
    )
    expected = np.concatenate([expected[..., 0], np.conj(expected[..., 1])], axis=1)
    np.testing.assert_allclose(x_hat, expected, 1e-9)
    np.testing.assert_allclose(no_eff, np.swapaxes(variance, 1, 2).reshape(3, -1), 1e-9)


def bers(curves, frames, **link):
    experiment = Experiment(
        link={"warmup_blocks": 0, **link}, curve=curves, stop={"frames": frames}
    )
    return [point.ber.value for point in run(experiment).points]


@pytest.mark.long
def test_coherent_ls_tends_to_coherent_as_pilots_get_denser_and_cleaner():
    pilots = [(24, 0), (2, 0), (2, 25)]
    curves = [{"pilot_spacing": n, "pilot_boost_db": db} for n, db in pilots]
    link = {"receiver": "coherent-ls", "channel": "itu-va", "speed_kmh": 300, "snr_db": 15}
    sparse, dense, clean, known = bers([*curves, {"receiver": "coherent"}], 300, blocks=48, **link)
    assert sparse > 2 * dense
    assert dense > 1.5 * clean
    assert clean == pytest.approx(known, rel=0.06)


@pytest.mark.statistical
def test_coherent_wl_has_no_floor_under_severe_imbalance():
    curves = [
        {"snr_db": 15},
        {"snr_db": 40},
        {"snr_db": 40, "receiver": "coherent"},
        {"snr_db": 15, "receiver": "coherent", "tx_iqi": "none", "rx_iqi": "none"},
    ]
    link = {"receiver": "coherent-wl", "tx_iqi": "severe", "rx_iqi": "severe", "modulation": "8psk"}
    noisy, clean, unaware, perfect = bers(curves, 1000, blocks=32, **link)
    assert clean < 2e-6
    assert unaware > 0.02
    # Estimating both channels from five pilots costs about 1.4 dB.
    assert noisy < 1.75 * perfect


@pytest.mark.parametrize("interpolation", ["nn", "lin", "lin_time_avg"])
def test_the_ls_detector_decides_as_on_sionnas_estimate(interpolation):
    options = {"constellation": "64qam", "hard_out": True, "precision": "double"}
    grid, y = make_resource_grid(9, 8), complex_normal(np.random.default_rng(0), 3, 1, 2, 18, 8)
    ours = LSDetector(grid, pilot_spacing=5, interpolation=interpolation, **options)
    layout, pilots = ours.layout, ours.pilots
    mask = np.zeros((1, 2, 9, 2, 6), bool)
    mask[:, :, pilots.positions] = True
    sent = np.zeros((1, 2, len(pilots.positions), 2, 6), complex)
    sent[0, 0, :, 0], sent[0, 1, :, 1] = pilots.values, pilots.values.conj()
    pattern = PilotPattern(mask.reshape(1, 2, 18, 6), sent.reshape(1, 2, -1), precision="double")
    with_pilots = layout.resource_grid(pilot_pattern=pattern, precision="double")
    h, _ = LSChannelEstimator(with_pilots, interpolation, precision="double")(y, np.zeros(1))
    bits = np.reshape(CoherentDetector(grid, **options)(y, layout.with_nulls(h)), (3, 9, -1))
    np.testing.assert_array_equal(ours(y), bits[:, pilots.data_positions].reshape(3, -1))
