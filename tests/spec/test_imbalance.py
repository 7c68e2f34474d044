import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator
from support import complex_normal, with_imbalance

from iqi_sionna import Imbalance
from iqi_sionna.layers import PreDistorter, RxIQI, TxIQI

SEVERE = Imbalance.preset("severe")


def test_published_irrs():
    assert Imbalance.from_db(1, 5).irr_db == pytest.approx(22.83, abs=0.005)
    assert Imbalance.from_db(1, 5, "paper") == SEVERE
    assert SEVERE.irr_db == pytest.approx(11.62, abs=0.005)
    assert Imbalance.preset(" Moderate").irr_db == pytest.approx(18.08, abs=0.005)
    assert Imbalance.preset("none").irr_db == math.inf


def test_datasheet_convention_gives_the_coefficient_that_mathworks_documents():
    assert Imbalance.from_db(2, 15).gamma_r == pytest.approx(-0.1126 + 0.1334j, abs=1e-4)


@given(st.floats(-2.5, 2.5), st.floats(-40, 40), st.sampled_from(["datasheet", "paper"]))
def test_db_and_degrees_come_back(amplitude, phase, convention):
    back = Imbalance.from_db(amplitude, phase, convention).to_db(convention)
    assert back == pytest.approx((amplitude, phase), abs=1e-9)


@given(st.floats(0.5, 100), st.floats(-180, 180))
def test_an_irr_comes_back_with_unit_power(irr_db, angle):
    mixer = Imbalance.from_irr(irr_db, angle)
    assert mixer.irr_db == pytest.approx(irr_db)
    assert abs(mixer.alpha) ** 2 + abs(mixer.beta) ** 2 == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Imbalance.from_db(math.nan, 0), "amplitude_db must be a finite number"),
        (lambda: Imbalance.from_db(0, 90), "cannot be inverted"),
        (lambda: Imbalance(0.5, 0.5j), "cannot be inverted"),
        (lambda: Imbalance().with_filters([1, 1]), "cannot be inverted"),
        (lambda: Imbalance.from_irr(0), "irr_db must be above 0"),
        (lambda: Imbalance.preset("sever"), "Did you mean 'severe'.*none, moderate, severe"),
        (lambda: Imbalance.from_db(1, 5, "matlab"), "datasheet, paper"),
        (lambda: TxIQI((1.0, 5.0)), "use Imbalance.from_db"),
        (lambda: TxIQI([SEVERE] * 3)(np.zeros((1, 1, 2, 4, 8), complex)), "3 antennas"),
        (lambda: PreDistorter(1.0), "modulus below 1"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("size", [16, 15])
@pytest.mark.parametrize("kind", [TxIQI, RxIQI])
def test_on_samples_between_sionnas_modulator_and_demodulator_equals_the_grid_form(kind, size):
    mixers = [SEVERE, Imbalance.from_db(-2, 9).with_filters([1, 0.1], [0.9, -0.05, 0.02])]
    layer = kind(mixers, precision="double")
    grid = complex_normal(np.random.default_rng(0), 2, 1, 2, 3, size)
    samples = layer(OFDMModulator(4, precision="double")(grid))
    through_time = OFDMDemodulator(size, 0, 4, precision="double")(samples)
    # Sionna's modulator and demodulator round their factors to single precision.
    np.testing.assert_allclose(through_time, layer(grid), atol=2e-6)
    np.testing.assert_allclose(layer(grid)[:, :, 0], with_imbalance(grid, SEVERE)[:, :, 0], 1e-12)


def test_filters_act_on_the_i_and_q_branches():
    x = complex_normal(np.random.default_rng(0), 1, 1, 1, 50)
    i, q = [1, 0.2], [0.9, -0.1, 0.05]
    branches = np.convolve(x.real.ravel(), i)[:50] + 1j * np.convolve(x.imag.ravel(), q)[:50]
    y = TxIQI(SEVERE.with_filters(i, q), precision="double")(x).numpy().ravel()
    np.testing.assert_allclose(y, SEVERE.alpha * branches + SEVERE.beta * branches.conj(), 1e-9)


def test_a_skew_delays_q_against_i():
    def pulse(t):
        return np.exp(-(((t - 50) / 6) ** 2))

    t = np.arange(100.0)
    x = (1 + 1j) * pulse(t).reshape(1, 1, 1, -1)
    y = RxIQI(Imbalance().with_filters(skew=0.3), precision="double")(x).numpy().ravel()
    np.testing.assert_allclose(y, pulse(t + 0.15) + 1j * pulse(t - 0.15), atol=1e-9)


def test_the_predistorter_cancels_the_image_and_the_wrong_sign_doubles_it():
    tone = np.zeros((1, 1, 1, 1, 8), np.complex64)
    tone[..., 5] = 1

    def image(gamma_t):
        y = np.abs(TxIQI(SEVERE)(PreDistorter(gamma_t)(tone)).numpy()).ravel()
        return y[3] / y[5]

    assert image(SEVERE.gamma_t) < 1e-6
    assert image(-SEVERE.gamma_t) == pytest.approx(2 * image(0), rel=0.1)
