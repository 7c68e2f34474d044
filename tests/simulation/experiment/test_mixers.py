"""The mixers of a point, from their notations to stored values and back."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqi_sionna import Imbalance
from iqi_sionna.simulation import Experiment
from iqi_sionna.simulation.experiment.labels import describe
from iqi_sionna.simulation.experiment.settings import Settings

SAMPLE = Path(__file__).parents[2] / "stored" / "measurement-1" / "mixer.json"
SMALL = st.floats(-0.02, 0.02)
MIXER = (
    st.sampled_from(["none", "Severe"])
    | st.lists(st.floats(-2, 2), min_size=2, max_size=2)
    | st.fixed_dictionaries({"measured": st.lists(SMALL, max_size=4)})
)


@given(st.lists(MIXER, min_size=1, max_size=2))
def test_stored_values_give_the_same_settings_again(mixers):
    settings = Settings(snr_db=9, tx_iqi=mixers)
    assert Settings(**json.loads(json.dumps(settings.values()))) == settings


def test_a_measurement_is_stored_as_its_coefficients_and_labelled_alike_in_both_forms():
    study = Experiment(sweep={"snr_db": 9, "tx_iqi": ["1,5", f"severe/{SAMPLE}"]})
    plain, point = study.plan()
    assert plain.settings.values()["tx_iqi"] == "1,5"
    preset, stored = point.settings.values()["tx_iqi"]
    coefficients = [x for x in json.loads(SAMPLE.read_text())["coefficients"] if x]
    assert (preset, stored) == ("severe", {"measured": coefficients})
    assert point.settings.imbalances("tx")[1] == Imbalance.from_measurement(SAMPLE)
    assert point.variant == f", {describe('tx_iqi', [preset, stored])}"
    assert point.variant.startswith(f", tx_iqi severe/measured {coefficients[0]} ")
    assert Experiment(**json.loads(study.model_dump_json())).plan() == study.plan()


def test_the_sample_rate_warns_but_does_not_make_another_point():
    slow, fast = (
        Settings(snr_db=9, rx_iqi={"measured": [0.01, 0, 0.01], "sample_rate": rate})
        for rate in (1e6, 5e6)
    )
    assert slow == fast and slow.values() == fast.values()
    assert "sample rate of 1 MHz" in slow.warnings()[0] and not fast.warnings()


@pytest.mark.parametrize(
    ("mixer", "message"),
    [
        ({"measured": "0.1"}, "must be a list"),
        ({"measured": [0.0] * 99}, "must be a list of at most"),
        ({"measured": [float("nan")]}, "finite"),
        ({"measured": [0.1], "rate": 5}, "unknown key 'rate'"),
        ({"measured": [0.1], "sample_rate": 0}, "above 0"),
        ("measured 0.01", "a .json file from measure"),
        ("rx.json/nonsense/more", "rx.json"),
    ],
)
def test_a_bad_mixer_is_named(mixer, message):
    with pytest.raises(ValueError, match=message):
        Experiment(link={"snr_db": 9, "rx_iqi": mixer})
