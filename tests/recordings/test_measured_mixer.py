"""From a measurement to a simulated mixer."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from commands import cli, written
from support import RIPPLED, STORED, complex_normal

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.layers import RxIQI
from iqi_sionna.links import CoherentLink
from iqi_sionna.recordings import measure
from iqi_sionna.simulation import Experiment, load_experiment, run
from tools.radio import RX, channel, received, scene

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
SAMPLE = STORED / "measurement-1" / "mixer.json"
KNOWN = Imbalance.from_db(0.8, 4).with_filters([1, 0.05], [1, -0.03, 0.02], 0.08)


def measured(mixer):
    rng, count = np.random.default_rng(0), 2**17
    x = 100 * channel(rng, count, 0.01, 0.48) + complex_normal(rng, count)
    alpha, beta = mixer.response(np.fft.fftfreq(count))
    z = np.fft.ifft(alpha * np.fft.fft(x) + beta * np.fft.fft(x.conj()))
    return measure(written("rx.npy", z))


def images(mixer):
    f = np.linspace(-0.48, 0.48, 97)
    return mixer.response(f)[1] / mixer.response(-f)[0].conj()


@pytest.mark.parametrize(
    "mixer", [RX, Imbalance.preset("moderate").with_filters(skew=-0.2), KNOWN], ids=repr
)
def test_the_mixer_comes_back_with_its_image_over_the_band(mixer):
    with warnings.catch_warnings(action="error"):
        found = Imbalance.from_measurement(measured(mixer))
    assert found.is_selective == mixer.is_selective
    assert np.linalg.norm(images(found) - images(mixer)) < 0.03 * np.linalg.norm(images(mixer))
    assert found.irr_db == pytest.approx(mixer.irr_db, abs=0.1)


@pytest.mark.slow
def test_the_measured_mixer_gives_the_ber_of_the_known_one():
    Path("mixer.json").write_text(json.dumps(measured(KNOWN)))
    flat = {"rx_iqi": "0.8,4"}
    filters = {"rx_i_filter": KNOWN.i_filter, "rx_q_filter": KNOWN.q_filter, "rx_skew": KNOWN.skew}
    curves = [flat | filters, {"rx_iqi": "mixer.json"}, flat]
    link = {"snr_db": 30, "modulation": "8psk", "blocks": 4, "warmup_blocks": 0}
    result = run(Experiment(link=link, curve=curves, stop={"frames": 2000}), "out")
    known, found, flat = (point.ber for point in result.points)
    assert known.low < found.value < known.high and flat.high < known.low
    assert found.value == pytest.approx(known.value, rel=0.03)
    assert "mixer.json" not in Path("out/run.json").read_text()


def test_the_mixer_adds_no_delay_to_a_burst_and_states_that_of_a_stream():
    mixer = Imbalance.from_measurement(RIPPLED)
    assert mixer.early_taps == 4 and mixer == Imbalance.from_config(mixer.get_config())
    assert np.abs(np.angle(mixer.response(np.linspace(-0.45, 0.45, 31))[0])).max() < 0.1
    x = np.hanning(300) * np.exp(0.7j * np.arange(300)) * np.ones((1, 1, 2, 1))
    layer = RxIQI([mixer, KNOWN])
    stream, _ = layer(np.pad(x, [(0, 0)] * 3 + [(0, layer.stream_delay)]), return_state=True)
    np.testing.assert_allclose(stream[..., layer.stream_delay :], layer(x), atol=1e-3)
    assert np.abs(layer(x)[:, :, 0] - x[:, :, 0]).max() < 0.06


def test_another_sample_rate_gets_a_warning_and_is_not_stored():
    def said(**grid):
        study = Experiment(link={"snr_db": 9, **grid}, curve=[{"rx_iqi": str(RIPPLED)}])
        (point,) = plan = study.plan()
        assert "Hz" not in point.label and list(point.settings.values()["rx_iqi"]) == ["measured"]
        return " ".join(study.warnings(plan))

    assert "measured at a sample rate of 1.25 MHz, and this link has 5 MHz" in said()
    assert not said(fft_size=16)
    with pytest.warns(ModelWarning, match="sample rate of 1.25 MHz"):
        CoherentLink(rx_iqi=Imbalance.from_measurement(RIPPLED), num_blocks=2)


def test_flags_and_files_hold_the_values_and_not_the_path(monkeypatch, capsys):
    Path("radio").mkdir()
    Path("radio/mixer.json").write_text(SAMPLE.read_text(), "utf-16")
    Path("radio/study.toml").write_text(
        '[link]\nsnr_db = 9\nrx_antennas = 2\nrx_iqi = ["severe", "mixer.json"]'
    )
    studies = [load_experiment("radio/study.toml")]
    monkeypatch.setattr("iqi_sionna.cli.commands._run_and_report", lambda x, *_: studies.append(x))
    log = cli(capsys, "ber", "--rx-antennas", 2, "--rx-iqi", "severe/radio/mixer.json")[2]
    assert log == ""
    expected = Imbalance.preset("severe"), Imbalance.from_measurement(SAMPLE)
    assert len(studies) == 2 and expected[1].skew == pytest.approx(0.04, abs=0.001)
    for study in studies:
        assert study.plan()[0].settings.imbalances("rx") == expected
        assert ".json" not in study.model_dump_json()
    assert "leave out" in cli(capsys, "ber", "--rx-iqi", SAMPLE, "--rx-skew", 0.1)[2]


def test_a_measurement_of_106858e_is_a_flat_mixer():
    path = STORED / "106858e" / "mixer.json"
    with pytest.warns(ModelWarning, match="does not show the skew"):
        mixer = Imbalance.from_measurement(path)
    gamma_r = complex(*json.loads(path.read_text())["gamma_r"])
    assert mixer.gamma_r == pytest.approx(gamma_r, abs=1e-6) and not mixer.is_selective


def test_doubts_and_gaps_of_the_measurement_are_passed_on():
    found = measure(written("rx.npy", received(scene("one channel"))))
    with pytest.warns(ModelWarning, match="the rest is extrapolated"):
        Imbalance.from_measurement(found)
    with pytest.warns(ModelWarning, match="when the mixer was measured: clipped"):
        Imbalance.from_measurement(found | {"warnings": ["clipped"]})
    with pytest.warns(ModelWarning, match="measured in a shifted band"):
        Imbalance.from_measurement(found | {"shift": 0.01})
    with pytest.warns(ModelWarning, match="a whole sample apart"):
        Imbalance.from_measurement(found | {"delay_samples": 1})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: "IRR 30 dB", "not the JSON"),
        (lambda x: "[]", "did not print it"),
        (lambda x: json.dumps(x | {"format_version": 3}), "Upgrade"),
        (lambda x: json.dumps(x | {"coefficients": [0.1]}), "list of 9 numbers"),
        (lambda x: json.dumps(x | {"delay_samples": 5}), "delay_samples must be"),
        (lambda x: json.dumps(x | {"dc": [0, np.nan]}), "dc must be a finite number"),
    ],
)
def test_a_bad_measurement_is_told_why(change, message, capsys):
    Path("mixer.json").write_text(change(json.loads(SAMPLE.read_text())))
    code, _, log = cli(capsys, "ber", "--rx-iqi", "mixer.json")
    assert code == 2 and message in log and "mixer.json" in log
