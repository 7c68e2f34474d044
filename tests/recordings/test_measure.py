"""The measurement of a mixer, and what it says it cannot see."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from commands import cli, written
from hypothesis import given
from hypothesis import strategies as st
from support import complex_normal

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.recordings import measure
from iqi_sionna.spec.imbalance import rx_mixer_db
from tools.radio import RX, channel, mixed, received, rejection_db, scene

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
COUNT = 2**14
TIME = np.arange(COUNT)


def true_irr_db(frequency, **mixer):
    """Of `received`, from a tone and its image."""
    index = round(frequency * 4096)
    spectrum = np.fft.fft(received(np.exp(2j * np.pi * index * np.arange(4096) / 4096), **mixer))
    return 20 * np.log10(abs(spectrum[index] / spectrum[-index]))


def holds(found, irr_db):
    return found["irr_db_low"] <= irr_db <= (found["irr_db_high"] or np.inf)


def test_the_band_and_the_skew_are_those_of_the_mixer():
    found = measure(written("rx.npy", received(scene("three channels"))))
    assert found["skew_samples"] == pytest.approx(0.04, abs=5e-4) and found["warnings"] == []
    assert len(found["band"]) > 10 and len(found["notes"]) == 1
    for row in found["band"]:
        assert row["irr_db"] == pytest.approx(true_irr_db(row["frequency"]), abs=0.15)


@given(st.floats(-2, 2), st.floats(-15, 15), st.floats(-0.45, 0.45))
def test_any_usual_mixer_gives_its_skew(gain_db, phase_deg, skew):
    rng = np.random.default_rng(0)
    x = 100 * channel(rng, 4096, 0.05, 0.45) + complex_normal(rng, 4096)
    found = measure(written("rx.npy", received(x, gain_db, phase_deg, skew, 0)))
    assert found["skew_samples"] == pytest.approx(skew, abs=0.005)


def test_a_one_sided_signal_gives_a_narrow_interval():
    rng = np.random.default_rng(0)
    x = 60 * channel(rng, COUNT, -0.05, 0.18) * (TIME < COUNT / 2) + complex_normal(rng, COUNT)
    found = measure(written("rx.npy", mixed(x, Imbalance.from_irr(31, 70))))
    assert holds(found, 31) and found["irr_db_high"] - found["irr_db_low"] < 0.6


def test_what_a_recording_cannot_show_is_said(capsys):
    noise = complex_normal(np.random.default_rng(0), 200_000)
    late = written("late.npy", noise.real + 1j * np.roll(noise.imag, 1))
    found = measure(late)
    assert found["skew_samples"] is found["skew_samples_uncertainty"] is None
    assert max(row["irr_db_low"] for row in found["band"] if abs(row["frequency"]) > 0.25) < 1
    out = cli(capsys, "measure", late)[1]
    assert all(x in out for x in ("Skew unknown", "on one side", "loopback", "converter's own"))
    tone = written("tone.npy", received(1000 * np.exp(1.1j * np.arange(200_000)) + noise))
    assert measure(tone)["skew_samples"] is None and len(measure(tone)["band"]) == 1


def test_noise_from_behind_the_mixer_is_noticed_or_left_out():
    rng = np.random.default_rng(0)
    shaped = np.diff(rng.normal(size=(COUNT + 3, 2)), 3, axis=0) @ [1, 0.6j]
    assert "has not passed the mixer" in measure(written("rx.npy", shaped))["warnings"][0]
    x = received(40 * channel(rng, COUNT, 0.1, 0.2)) + rng.normal(size=(COUNT, 2)) @ [1, 0.6j]
    found = measure(written("rx.npy", x))
    assert found["warnings"] == [] and found["irr_db"] == pytest.approx(true_irr_db(0.15), abs=0.3)


@pytest.mark.parametrize("name", ["rx.cs8", "rx.cf32"])
@pytest.mark.parametrize(("amplitude", "advice"), [(10, "raise"), (40, None), (150, "lower")])
def test_the_advice_on_the_gain_fits_the_level(name, amplitude, advice):
    x = amplitude * np.exp(0.7j * TIME) + 0.3 * complex_normal(np.random.default_rng(0), COUNT)
    values = np.rint(np.c_[x.real, x.imag]).clip(-128, 127)
    values = values.astype("i1") if name == "rx.cs8" else (values / 128).astype("<f4")
    said = re.findall(r"(\w+) the gain", " ".join(measure(written(name, values))["warnings"]))
    assert said == ([advice] if advice else [])


def test_the_values_for_uhd_cancel_the_image_in_its_formula():
    x = scene("one channel")
    z = mixed(x, RX)
    a, b = measure(written("rx.npy", z))["uhd_iq_balance"]
    assert rejection_db(x, (1 + a) * z.real + 1j * (z.imag + b * z.real)) > 70


def test_the_values_for_an_n210_cancel_the_image_in_its_arithmetic(capsys):
    x = scene("one channel")
    z = 1000 * mixed(x, RX)
    out = cli(capsys, "measure", written("rx.npy", z))[1]
    values = re.search(r"N210.*complex\((.*), (.*)\)\)", out).groups()
    # Samples and factors have 18 bits. The products' upper 24 are added to the samples, made 24.
    a, b, i, q = (
        np.rint(v).astype(np.int64) for v in (*(float(c) * 2**17 for c in values), z.real, z.imag)
    )
    assert rejection_db(x, (i << 6) + (i * a >> 12) + 1j * ((q << 6) + (i * b >> 12))) > 70


def test_the_mixer_at_the_centre_is_without_the_skews_phase():
    found = measure(written("rx.npy", received(scene("three channels"), 0.8, 4, 0.04, 0)))
    centre = found["centre"]
    assert holds(centre, true_irr_db(1 / 4096, gain_db=0.8, phase_deg=4, skew=0))
    truth = rx_mixer_db(
        Imbalance.estimate(received(scene("one channel"), 0.8, 4, 0, 0)).gamma_r, "datasheet"
    )
    for key, value, most in zip(("amplitude_db", "phase_deg"), truth, (0.05, 0.3), strict=True):
        assert (
            abs(centre["datasheet"][key] - value) < centre["datasheet"][f"{key}_uncertainty"] < most
        )
    assert abs(found["datasheet"]["phase_deg"] - truth[1]) > 1
    # One tone cannot tell the centre's phase from a skew's.
    tone = received(100 * np.exp(1.1j * TIME) + complex_normal(np.random.default_rng(0), COUNT))
    assert measure(written("rx.npy", tone))["centre"]["datasheet"]["phase_deg_uncertainty"] > 2.5


@pytest.mark.parametrize("suffix", ["png", "svg"])
def test_the_plot_keeps_a_name_as_text(suffix, capsys):
    name = written("$a_$.npy", received(scene("short fading")))
    assert cli(capsys, "measure", name, "--plot", f"new/mixer.{suffix}")[0] == 0
    assert Path(f"new/mixer.{suffix}").stat().st_size > 20_000
    assert "must end in" in cli(capsys, "measure", name, "--plot", name)[2]


def test_an_ascii_locale_gets_the_figures_too():
    name = written("rx.npy", received(scene("short fading")))
    command = [sys.executable, "-m", "iqi_sionna", "measure", name]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"For UHD" in out


SIGNALS = {
    "noise": lambda rng: 0,
    "coloured": lambda rng: np.convolve(complex_normal(rng, COUNT), [3, 3j, -3, 1], "same"),
    "tone": lambda rng: 30 * np.exp(1j * rng.uniform(0.3, 2.5) * TIME),
    "one-sided": lambda rng: 30 * channel(rng, COUNT, 0.1, 0.3),
    "one burst": lambda rng: 30 * channel(rng, COUNT, 0.1, 0.3) * (abs(TIME - 5000) < 800),
    "white burst": lambda rng: 30 * complex_normal(rng, COUNT) * (abs(TIME - 5000) < 800),
    "keyed": lambda rng: 30 * channel(rng, COUNT, -0.05, 0.3) * (rng.random(32) < 0.3).repeat(512),
}
SHOW_THE_SKEW = ("coloured", "one-sided", "one burst", "keyed")


@pytest.mark.long
@pytest.mark.parametrize("mixer", [{"skew": 0, "tilt_db": 0}, {"skew": 0.04}])
@pytest.mark.parametrize("signal", SIGNALS)
def test_the_intervals_cover(signal, mixer):
    rng, irr, rows, skews = np.random.default_rng(2), [], [], []
    f = np.fft.fftfreq(COUNT)
    impulse = 1.0 * (TIME == 0)
    i, q = (np.fft.fft(received(impulse * each, **mixer)) for each in (1, 1j))
    # The image of a signal at each frequency.
    images = np.roll((i + 1j * q)[::-1], 1) / (i - 1j * q).conj()
    for _ in range(400):
        x = SIGNALS[signal](rng) + complex_normal(rng, COUNT)
        found = measure(written("rx.npy", received(x, **mixer)))
        assert found["warnings"] == []
        mean = np.average(images, weights=abs(np.fft.fft(x)) ** 2)
        irr.append(holds(found, -20 * np.log10(abs(mean))))
        for row in found["band"]:
            rows.append(holds(row, -20 * np.log10(abs(images[abs(f - row["frequency"]).argmin()]))))
        if found["skew_samples"] is not None:
            skews.append(
                abs(found["skew_samples"] - mixer["skew"]) < found["skew_samples_uncertainty"]
            )
    assert min(np.mean(irr), np.mean(rows)) >= 0.92
    if signal in SHOW_THE_SKEW:
        assert len(skews) > 360 and np.mean(skews) >= 0.92
    else:
        assert skews == []


@pytest.mark.long
def test_the_intervals_of_amplitude_and_phase_cover_and_are_not_too_wide():
    rng, mixer, held = np.random.default_rng(2), Imbalance.from_db(0.8, 4), []
    for trial in range(300):
        x = SIGNALS[("coloured", "tone")[trial % 2]](rng) + complex_normal(rng, COUNT)
        found = measure(written("rx.npy", mixed(x, mixer)))["datasheet"]
        truth = {"amplitude_db": 0.8, "phase_deg": 4}
        held.append([abs(found[k] - truth[k]) < found[f"{k}_uncertainty"] for k in truth])
    assert np.all((np.mean(held, axis=0) >= 0.92) & (np.mean(held, axis=0) < 0.99))


@given(st.floats(-3, 3), st.floats(-25, 25), st.sampled_from(["datasheet", "paper"]))
def test_db_and_degrees_follow_from_gamma_r(amplitude, phase, convention):
    amplitude = amplitude / 2 if convention == "paper" else amplitude
    gamma_r = Imbalance.from_db(amplitude, phase, convention).gamma_r
    assert rx_mixer_db(gamma_r, convention) == pytest.approx((amplitude, phase), abs=1e-5)


@pytest.mark.parametrize(("repeat", "amplitude"), [(1, 3), (1, 0.7), (8, 0.4)])
def test_bpsk_at_the_centre_does_not_pass_for_imbalance(repeat, amplitude):
    rng = np.random.default_rng(3)
    x = amplitude * np.repeat(rng.choice([-1, 1], 200_000 // repeat), repeat) * np.exp(0.4j)
    x = x + complex_normal(rng, len(x))
    with pytest.warns(ModelWarning, match="may not be circular"):
        Imbalance.estimate(x)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Imbalance.estimate(x * np.exp(0.5j * np.arange(len(x)))).irr_db > 45
