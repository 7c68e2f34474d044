"""I and Q that a sound card has recorded a whole sample apart."""

import numpy as np
import pytest
from commands import cli, written
from hypothesis import given, settings
from hypothesis import strategies as st
from support import complex_normal

from iqi_sionna.recordings import measure
from tools.radio import channel, received, rejection_db, scene
from tools.radio_signals import corrected, turned

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
COUNT = 2**14
NOISE = complex_normal(np.random.default_rng(0), COUNT)


def band(low, width):
    return channel(np.random.default_rng(1), COUNT, low, low + width) + 0.003 * NOISE


@settings(max_examples=15)
@given(
    st.sampled_from([-1, 0, 1]),
    st.floats(-0.2, 0.2),
    st.floats(-10, 10),
    st.floats(0.12, 0.35),
    st.floats(0.06, 0.12),
)
def test_the_delay_is_measured_and_removed_with_the_mixer(delay, rest, phase_deg, low, width):
    x = band(low, width)
    z = received(x, 0.3, phase_deg, delay + rest, 0) + 0.1j
    found = measure(written("rx.npy", z))
    assert (found["delay_samples"], found["warnings"]) == (delay, [])
    assert found["skew_samples"] == pytest.approx(delay + rest, abs=0.01)
    y = corrected(z)[0]
    assert rejection_db(x, y) > 50 and abs(y.mean()) < 1e-3
    assert np.corrcoef(x.real, y.real)[0, 1] > 0.97


def test_the_command_says_that_its_figures_are_without_the_delay(capsys):
    name = written("rx.npy", received(scene("three channels"), skew=-1))
    code, out, log = cli(capsys, "measure", name)
    assert (code, log) == (0, "") and "I lags Q by a whole sample. With that undone:\nIRR 29" in out
    assert "UHD" not in out


def test_each_channel_has_its_own_delay():
    x = band(0.1, 0.2)
    y, said, _ = corrected(np.array([received(x), received(x, skew=1)]))
    assert said.count("whole sample") == 1 and min(rejection_db(x, each) for each in y) > 50


@pytest.mark.parametrize("x", [NOISE, turned(np.ones(COUNT), 0.2) + 0.01 * NOISE])
def test_a_stored_delay_serves_a_recording_that_cannot_show_it(x):
    stored = measure(written("rx.npy", received(band(0.05, 0.4), skew=1)))
    assert rejection_db(x, corrected(received(x, skew=1), using=stored)[0]) > 35


@pytest.mark.parametrize("x", [band(0.1, 0.2), turned(np.ones(COUNT), 0.05) + 0.01 * NOISE])
def test_a_stored_delay_is_not_added_to_a_recording_that_lacks_it(x):
    stored = measure(written("rx.npy", received(band(0.05, 0.4), skew=1)))
    assert rejection_db(x, corrected(received(x, skew=0), using=stored)[0]) > 45
