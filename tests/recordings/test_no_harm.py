"""`correct` changes only what a recording shows, and follows a DC offset that moves."""

import numpy as np
import pytest
from commands import cli, written
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import complex_normal

from iqi_sionna import Imbalance
from iqi_sionna.estimation.measured import read_measurement
from iqi_sionna.recordings import measure
from iqi_sionna.recordings.mixer.decision import decide_using
from tools.radio import channel, mixed, received
from tools.radio_signals import (
    KINDS,
    audio,
    corrected,
    cyclic_buffer,
    distance_db,
    fm,
    ofdm,
    outcome,
    turned,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
COUNT = 2**16
TIME = np.arange(COUNT) / COUNT
RNG = np.random.default_rng(0)
NOISE = complex_normal(RNG, COUNT)
ONE_SIDED = 3 * channel(RNG, COUNT, 0.1, 0.2) + 0.003 * NOISE
MIXER = Imbalance.from_irr(30, 50)


def db(x):
    return 10 * np.log10(np.mean(abs(x) ** 2) + 1e-30)


def shares(outcomes):
    """Of the trials: those made worse without a word, and those made 3 dB better."""
    changes = np.array(outcomes, float)
    return np.mean(changes > 0.1), np.mean(changes < -3)


@pytest.mark.statistical
def test_hardly_any_recording_gets_worse_and_many_get_better():
    worse, better = shares(
        [outcome(kind, seed, 2**15) for kind in KINDS for seed in range(200, 224)]
    )
    assert worse <= 0.03 and better > 0.25


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_signal_is_safe_at_any_length(kind):
    worse, better = shares([outcome(kind, seed, 2**18) for seed in range(1000, 1100)])
    assert worse <= 0.05 and better > 0.15


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.integers(1024, 9000), st.integers(2, 12))
def test_a_looped_frame_behind_a_perfect_mixer_is_left_as_it_is(seed, count, loops):
    rng = np.random.default_rng(seed)
    z = np.resize(complex_normal(rng, count // loops), count) + 0.03 * complex_normal(rng, count)
    y, said, _ = corrected(z)
    assert "Removed" not in said and abs(y - z).max() < 1e-6


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.sampled_from([2**15, 2**18, 10**6]), st.floats(1.5, 30))
# These frames have lines that are as high as a shift's, or a mean as strong as a DC offset.
@example(14, 2**18, 3)
@example(6, 2**18, 3)
def test_a_senders_buffer_of_any_length_is_left_as_it_is(seed, count, loops):
    z = cyclic_buffer(np.random.default_rng(seed), count, loops)
    y, said, _ = corrected(z)
    assert "shifted" not in said and db(y - z) < -80


@pytest.mark.long
def test_hardly_any_long_buffer_is_changed():
    rng, changed = np.random.default_rng(1), []
    for _ in range(100):
        z = cyclic_buffer(rng, int(2 ** rng.uniform(17.5, 20)), 1.5 * 6 ** rng.random())
        changed.append("Removed" in corrected(z)[1])
    assert sum(changed) <= 2


@pytest.mark.statistical
def test_a_short_buffer_with_a_carrier_offset_shows_the_mixers_phase():
    for seed in range(16):
        rng = np.random.default_rng(seed)
        x = turned(np.resize(ofdm(rng, 960), 40_000), -0.0039) + 0.03 * NOISE[:40_000]
        found = measure(written("rx.npy", mixed(x, Imbalance.from_db(0.5, 7))))
        assert found["shift"] == 0
        assert found["datasheet"]["phase_deg"] == pytest.approx(7, abs=2)


SIGNALS = {"one-sided": ONE_SIDED, "noise": NOISE, "OFDM": turned(ofdm(RNG, COUNT), 0.01)}
radios = st.fixed_dictionaries(
    {
        "gain_db": st.sampled_from([0, 0.5, -1]),
        "phase_deg": st.sampled_from([0, 3, -6]),
        "skew": st.sampled_from([0, 0.05]),
        "dc": st.sampled_from([0, 0.1, -0.05j]),
    }
)


def recorded(x, dc, **mixer):
    return received(x, tilt_db=0, **mixer) + dc


@settings(max_examples=25)
@given(radios, radios, st.sampled_from([1, 2**15, 2**-15]), st.sampled_from(list(SIGNALS)))
def test_the_measurement_of_another_radio_or_in_other_units_does_no_harm(then, now, scale, name):
    x = SIGNALS[name]
    # Where the spectrum is symmetric, nothing can tell whether the skew is there.
    now["skew"] = now["skew"] if name == "one-sided" else then["skew"]
    stored, z = measure(written("rx.npy", scale * recorded(ONE_SIDED, **then))), recorded(x, **now)
    assert distance_db(x, corrected(z, using=stored)[0]) < max(distance_db(x, z) + 0.5, -45)


@pytest.mark.parametrize("count", [500, COUNT])
def test_a_stored_dc_offset_in_a_converters_counts_is_not_added(count):
    stored = measure(written("rx.npy", 2**15 * (ONE_SIDED + 0.1)))
    y, said, _ = corrected(NOISE[:count] + 0.1, using=stored)
    assert abs(y.mean()) < (0.01 if count == COUNT else 0.2) and "measurement gives" not in said


def test_a_stored_dc_offset_serves_under_a_carrier():
    stored = measure(written("rx.npy", ONE_SIDED + 0.1))
    x = -1 + 0.2 * audio(np.random.default_rng(2), COUNT) + 0.03 * NOISE
    assert db(corrected(x + 0.1, using=stored)[0] - x) < -60


def test_a_weak_stored_image_is_checked_against_the_whole_recording():
    stored = measure(written("rx.npy", mixed(ONE_SIDED, Imbalance.from_irr(48))))
    x = complex_normal(np.random.default_rng(1), 2**21)
    y, _, warned = corrected(x, using=stored)
    assert "lacks the image" in warned[0] and db(y - x) < -80


@pytest.mark.statistical
@pytest.mark.parametrize("count", [4000, 40_000])
def test_the_intervals_of_a_looped_frame_cover(count):
    rng, held = np.random.default_rng(1), []
    for _ in range(60):
        frame = rng.choice([complex_normal, fm])(rng, int(400 * (count / 800) ** rng.random()))
        z = mixed(np.resize(frame, count) + 0.03 * complex_normal(rng, count), MIXER) + 0.1
        found = measure(written("rx.npy", z), shift_hz=0)
        held.append(
            [
                abs(complex(*found[key]) - truth) < found[f"{key}_uncertainty"]
                for key, truth in (("gamma_r", MIXER.gamma_r), ("dc", 0.1))
            ]
        )
    assert np.mean(held, axis=0).min() >= 0.92


@pytest.mark.parametrize("dc", [0, 0.004j])
def test_the_gaps_between_bursts_show_the_dc_offset(dc):
    is_on = TIME * 11 % 1 < 0.5
    x = fm(np.random.default_rng(1), COUNT) * is_on + 1e-4 * NOISE
    assert db(x.mean()) > -50
    assert db(corrected(x + dc)[0][~is_on]) < -79.5


@pytest.mark.parametrize("turns", [0, 0.02, 0.2, 0.7, 1.3, 6])
def test_an_am_station_at_the_centre_keeps_its_audio(turns):
    sound = audio(np.random.default_rng(2), COUNT)
    z = mixed(turned(1 + 0.2 * sound, turns / COUNT, 0.7) + 0.03 * NOISE, Imbalance.from_irr(40))
    assert np.corrcoef(abs(corrected(z)[0]), sound)[0, 1] > 0.99
    found = measure("rx.npy")
    assert found["warnings"] or (found["irr_db_high"] or np.inf) > 40


def test_correct_says_what_it_removed_and_what_it_left(capsys):
    def said(z, *flags):
        arguments = written("rx.npy", z), "--out", "y.npy", "--overwrite", *flags
        code, out, log = cli(capsys, "correct", *arguments)
        assert (code, log) == (0, "")
        return out

    z = mixed(ONE_SIDED / ONE_SIDED.std(), MIXER) + 0.1
    assert "image, which was 30.0 dB down\nRemoved the DC offset, which was at -20.0 dB" in said(z)
    assert "Left the DC offset: --keep-dc" in said(z, "--keep-dc")
    assert np.load("y.npy").mean() == pytest.approx(0.1, abs=0.004)
    out = said(np.array([NOISE, z]))
    assert "Channel 0: Left the image" in out and "Channel 1: Removed the image" in out
    assert "Channel 0: Left the DC offset" in out and "A shift of the band could hide one" in out
    np.testing.assert_array_equal(np.load("y.npy")[0], NOISE.astype("complex64"))


def test_a_tone_without_noise_or_image_is_left_as_it_is():
    z = turned(np.ones(4096), 1 / 8)
    assert abs(corrected(z)[0] - z).max() < 1e-6 and measure("rx.npy")["irr_db_low"] > 60


def test_a_dc_offset_that_may_be_a_carrier_is_warned_of():
    assert "give --keep-dc" in corrected(1 + 0.1 * NOISE)[2][0]
    assert corrected(1 + 0.1 * NOISE, keep_dc=True)[2] == []


def test_a_stored_measurement_is_applied_only_as_far_as_it_showed_anything():
    nothing = measure(written("rx.npy", NOISE[:2000]))
    y, said, _ = corrected(ONE_SIDED, using=nothing)
    assert "Removed the image" not in said and db(y - ONE_SIDED) < -90
    stored = measure(written("rx.npy", mixed(ONE_SIDED, MIXER) + 0.1))
    y, _, warned = corrected(ONE_SIDED, using=stored)
    assert "lacks the image" in warned[0] and db(y - ONE_SIDED) < -90
    assert abs(corrected(ONE_SIDED + 0.1, using=stored, keep_dc=True)[0].mean()) > 0.09
    # It also serves a signal that is its own image.
    x = np.sign(NOISE.real) + 0j
    y = corrected(mixed(x, MIXER) + 0.1, using=stored)[0]
    assert db(y / (MIXER.alpha * (1 - MIXER.rho)) - x) < -60


@pytest.mark.parametrize(
    ("dc", "keep_dc", "passes", "words"),
    [
        (0, False, 1, "Left the DC"),
        (0.1, True, 1, "Left the DC"),
        (0.1, False, 2, "Removed the DC"),
    ],
)
def test_a_stored_measurement_needs_a_second_pass_only_for_a_dc_offset_that_it_lacks(
    dc, keep_dc, passes, words
):
    stored = read_measurement(measure(written("rx.npy", mixed(ONE_SIDED, MIXER))))
    assert stored.image_is_clear and not stored.dc_is_clear
    count, lengths = 2**22, []
    z = mixed(complex_normal(np.random.default_rng(1), count), MIXER) + dc

    def read(start, length):
        lengths.append(length)
        return z[start : start + length]

    said = " ".join(decide_using(stored, read, count, 0.0, keep_dc).lines)
    assert "Removed the image" in said and words in said
    assert sum(lengths) // count == passes


OFFSETS = {
    "settles": 3 * np.exp(-13 * TIME),
    "steps": 0.1 + 0.2j * (TIME > 0.2) - 0.3 * (TIME > 0.55) + 0.2 * (TIME > 0.8),
    "settles twice": 0.5 * np.exp(-22 * TIME) + 0.3j * (TIME > 0.6) * np.exp(12 - 20 * TIME),
    "drifts": 0.3 * TIME - 0.1j,
    "sways": 0.1 * np.sin(9 * TIME + 1),
}


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize(
    ("x", "most"),
    [(ONE_SIDED, -48), (NOISE, -38), (turned(ofdm(RNG, COUNT), 0.001), -40)],
    ids=["one-sided", "noise", "OFDM"],
)
def test_a_dc_offset_that_moves_is_followed(x, most, offset):
    y, said, warned = corrected(x + OFFSETS[offset])
    assert db(y - x) < most and "and moved" in said and not warned


@pytest.mark.parametrize("offset", [0, OFFSETS["settles"]], ids=["none", "settles"])
@pytest.mark.parametrize(
    "near",
    [
        *(turned(0.3 + 0 * TIME, turns / COUNT) for turns in (4.2, -20.5, 300)),
        5 * channel(RNG, COUNT, 0.002, 0.004),
    ],
    ids=["4 turns", "20 turns", "300 turns", "a band"],
)
def test_a_signal_near_the_centre_loses_nothing_meanwhile(near, offset):
    x = ONE_SIDED + near
    assert db(corrected(x + offset)[0] - x) < db(near) - 30


def test_a_carrier_that_is_keyed_at_the_centre_is_no_dc_offset():
    x = (TIME * 3 % 1 > 0.6) + 0.1 * ONE_SIDED + 0.3 * NOISE
    assert "moved" not in corrected(x)[1]


def test_a_moving_dc_offset_is_measured_and_does_not_pass_for_an_image():
    offset, stored = OFFSETS["settles"], measure(written("rx.npy", mixed(ONE_SIDED, MIXER)))
    z = mixed(NOISE, MIXER) + offset
    found = measure(written("rx.npy", z))
    assert found["irr_db_low"] < 30 < found["irr_db_high"] < 33 and found["warnings"] == []
    assert complex(*found["dc"]) == pytest.approx(offset.mean(), abs=found["dc_uncertainty"])
    assert found["dc_drift"] == pytest.approx(offset.std(), rel=0.02)
    assert db(corrected(z, using=stored)[0][COUNT // 2 :].mean()) < -40
    # The mean of one that moved says nothing of another recording's.
    assert db(corrected(mixed(ONE_SIDED, MIXER) + 0.1j, using=found)[0].mean()) < -60
