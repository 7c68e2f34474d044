"""A band that the radio has shifted behind its mixer."""

import json

import numpy as np
import pytest
from commands import cli, written
from hypothesis import given, settings
from hypothesis import strategies as st
from support import STORED, complex_normal

from iqi_sionna import Imbalance
from iqi_sionna.recordings import measure
from tools.radio import channel, mixed, received, rejection_db, scene
from tools.radio_signals import KINDS, corrected, trial, turned

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
COUNT = 2**15
RNG = np.random.default_rng(0)
NOISE = complex_normal(RNG, COUNT)
ONE_SIDED = 3 * channel(RNG, COUNT, 0.1, 0.2) + 0.003 * NOISE
MIXER = Imbalance.from_irr(26, 50)


def measured(z, **arguments):
    return measure(written("rx.npy", z), **arguments)


def tone(frequency):
    return turned(np.ones(COUNT), frequency)


@settings(max_examples=6)
@given(st.floats(-5.7, -0.31), st.sampled_from([-1, 1]), st.floats(0, 6.3))
def test_any_shift_is_found_and_the_image_and_dc_offset_removed_there(exponent, sign, phase):
    shift = sign * 10**exponent
    z = turned(mixed(ONE_SIDED, MIXER) + 0.1, shift, phase)
    found = measured(z)
    assert found["shift"] == pytest.approx(shift, abs=0.001 / COUNT) and found["warnings"] == []
    assert found["irr_db"] == pytest.approx(26, abs=0.05)
    y = turned(corrected(z)[0], -shift)
    assert rejection_db(ONE_SIDED, y) > 70 and abs(y.mean()) < 1e-3
    # The flat correction of the manual.
    y = turned(z, -found["shift"]) - complex(*found["dc"])
    assert rejection_db(ONE_SIDED, y + complex(*found["gamma_r"]) * y.conj()) > 70


@pytest.mark.parametrize(("shift", "phase"), [(-0.013, 0), (3e-5, 0.5), (0.1, 0.9)])
def test_a_skew_and_a_settling_dc_offset_are_removed_behind_a_shift(shift, phase):
    x = scene("three channels")
    dc = 20 * np.exp(-np.arange(len(x)) / 9000)
    z = turned(received(x) + dc, shift, phase)
    found = measured(z)
    assert abs(found["skew_samples"]) == pytest.approx(0.04, abs=found["skew_samples_uncertainty"])
    assert found["irr_db"] == pytest.approx(measured(received(x))["irr_db"], abs=0.05)
    y = turned(corrected(z)[0], -shift)
    assert rejection_db(x, y) > 65 and abs(y[:9000].mean()) < 0.05


def test_what_a_shift_hides_is_not_stated(capsys):
    found = measured(turned(mixed(ONE_SIDED, MIXER), 0.02, 1))
    for key, truth in zip(("amplitude_db", "phase_deg"), MIXER.to_db(), strict=True):
        assert abs(found["datasheet"][key] - truth) < found["datasheet"][f"{key}_uncertainty"]
    out = cli(capsys, "measure", "rx.npy", "--sample-rate", 1e6, "--plot", "mixer.png")[1]
    assert "or 20000 Hz" in out and "unknown phase" in out and "convention" not in out
    assert found["uhd_iq_balance"] is None and "UHD" not in out


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("low", "irr_db", "shift"), [(-0.5, 40, 0.011), (0.3, 50, 2.5e-7), (0.3, 50, -0.05)]
)
def test_a_weak_image_is_found_in_a_million_samples(low, irr_db, shift):
    rng = np.random.default_rng(1)
    x = channel(rng, 10**6, low, 0.5) + 0.03 * complex_normal(rng, 10**6)
    found = measured(turned(mixed(x, Imbalance.from_irr(irr_db, 50)), shift))
    assert found["shift"] == pytest.approx(shift, abs=1e-7)
    assert found["irr_db_low"] < irr_db < found["irr_db_high"]


@pytest.mark.statistical
def test_the_phase_is_followed_through_a_long_recording_of_rare_bursts():
    rng = np.random.default_rng(1)
    x = 0.003 * complex_normal(rng, 2**22)
    for start in (100_000, 1_234_567, 1_500_000, 4_000_000):
        x[start : start + COUNT] += ONE_SIDED
    for shift in (1e-8, 0.0123456789):
        y = turned(corrected(turned(mixed(x, MIXER), shift))[0], -shift)
        assert rejection_db(x, y) > 65


@pytest.mark.parametrize("amplitude", [1, 0.2, 0.05, 0.003])
def test_two_tones_are_no_signal_and_image(amplitude):
    z = tone(0.1123) + amplitude * tone(-0.2345) + 0.001 * NOISE
    found = measured(z)
    assert found["shift"] == 0 and found["irr_db_low"] > 60
    assert any("shift of the band" in note for note in found["notes"])
    assert abs(corrected(z)[0] - z).max() < 1e-6


def test_a_tone_shows_its_shift_by_a_dc_offset_or_a_second_tone_or_is_given_it():
    # Noise that is added behind the mixer has no image.
    def recorded(x, dc=0):
        return turned(mixed(x, MIXER) + dc, 0.02) + 0.001 * NOISE

    assert measured(recorded(tone(0.1123)))["shift"] == 0
    for found in (
        measured(recorded(tone(0.1123), 0.01)),
        measured(recorded(tone(0.1123) + tone(0.31))),
        measured(recorded(tone(0.1123)), shift_hz=2e4, sample_rate=1e6),
    ):
        assert found["shift"] == pytest.approx(0.02, abs=1e-7)
        assert found["irr_db"] == pytest.approx(26, abs=0.05)


def test_a_spur_at_half_the_rate_is_no_dc_offset():
    assert measured(mixed(ONE_SIDED, MIXER) + 0.1 * tone(0.5))["shift"] == 0


def test_a_stated_shift_is_used_or_refused(capsys):
    name = written("rx.npy", turned(mixed(ONE_SIDED, MIXER), -0.02))
    assert measure(name, shift_hz=0)["irr_db_low"] > 50
    flags = name, "--out", "y.npy", "--shift-hz"
    assert cli(capsys, "correct", *flags, -2e4, "--sample-rate", 1e6)[0] == 0
    assert rejection_db(ONE_SIDED, turned(np.load("y.npy"), 0.02)) > 70
    assert "give --sample-rate" in cli(capsys, "correct", *flags, 5)[2]
    assert "within the band" in cli(capsys, "correct", *flags, 6e5, "--sample-rate", 1e6)[2]


@pytest.mark.parametrize("noise", [0.001, 0.03, 0.3])
def test_a_sweep_behind_a_skew_is_no_shift(noise):
    x = np.exp(0.45j * np.pi * np.arange(COUNT) ** 2 / COUNT) + noise * NOISE
    assert measured(received(x))["shift"] == 0


def test_a_senders_image_is_no_shift_or_is_warned_of():
    sent = mixed(channel(np.random.default_rng(1), COUNT, -0.1, 0.1), Imbalance.from_irr(20))
    x = turned(sent, 0.01) + 0.01 * NOISE
    assert "may be its sender's" in measured(x)["warnings"][0]
    assert measured(x + 0.05)["shift"] == measured(mixed(x, MIXER))["shift"] == 0
    found = measured(turned(mixed(turned(x, 0.2), MIXER), 0.03))
    assert found["shift"] == pytest.approx(0.03, abs=1e-6) and found["warnings"] == []


@pytest.mark.long
def test_hardly_any_signal_passes_for_a_shifted_one():
    shifts = []
    for kind in KINDS:
        for seed in range(2000, 2050):
            try:
                shifts.append(measured(trial(kind, seed)[1])["shift"])
            except ValueError as error:
                assert "not circular" in str(error)
    assert np.mean(np.array(shifts) != 0) < 0.015


@pytest.mark.parametrize(("then", "now"), [(0, 0.03), (0.03, 0), (0.03, -1e-4)])
def test_a_stored_measurement_serves_another_shift(then, now):
    stored = measured(turned(received(scene("three channels")), then, 2 * bool(then)))
    # Noise hides the skew, so only the measurement can remove that.
    x = complex_normal(np.random.default_rng(1), 2**17)
    y = turned(corrected(turned(received(x) + 0.2, now, 4 * bool(now)), using=stored)[0], -now)
    assert rejection_db(x, y) > 45 and abs(y.mean()) < 0.01


def test_a_stored_measurement_of_a_shifted_band_keeps_opening():
    path = STORED / "measurement-1-shifted" / "mixer.json"
    assert json.loads(path.read_text())["shift"] == pytest.approx(0.03, abs=1e-7)
    assert Imbalance.from_measurement(path).irr_db == pytest.approx(25.7, abs=0.3)
    z = turned(received(ONE_SIDED), -0.1, 1)
    assert rejection_db(ONE_SIDED, turned(corrected(z, using=path)[0], 0.1)) > 60
    y, _, warned = corrected(NOISE, using=path)
    assert "was not applied" in warned[0] and abs(y - NOISE).max() < 1e-6
    for key in ("shift", "dc_drift", "dc_is_clear"):
        with pytest.raises(ValueError, match=f"measurement: {key} must be"):
            corrected(z, using=json.loads(path.read_text()) | {key: "no"})
