"""A swept setting repeats only the curves that it applies to."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqi_sionna.plugins import registry
from iqi_sionna.simulation import Experiment
from iqi_sionna.simulation.experiment.labels import Coordinate

BOTH = [{"receiver": "differential"}, {"receiver": "wl"}]


def study(curves, **swept):
    return Experiment(curve=curves, sweep={"snr_db": [5, 10], **swept})


def labels(experiment):
    return [point.label for point in experiment.plan() if point.x == 5]


def test_a_custom_receivers_option_leaves_wl_one_curve(monkeypatch):
    mine = registry.describe(lambda grid, bits, memory=0.5: None)
    monkeypatch.setitem(registry.registered, "mine", mine)
    experiment = study([{"receiver": "wl"}, {"receiver": "mine"}], memory="0.7,0.8")
    assert labels(experiment) == ["wl", "mine, memory 0.7", "mine, memory 0.8"]
    assert not experiment.warnings(experiment.plan())
    assert "receiver_code" not in experiment.plan()[-1].settings.values()


def test_a_swept_receiver_is_repeated_only_for_its_own_options():
    experiment = study([{}], forgetting=[0.8, 0.9], receiver=["differential", "wl"])
    assert labels(experiment) == ["differential", "wl, forgetting 0.8", "wl, forgetting 0.9"]
    assert labels(experiment.quick()) == labels(experiment)


def test_along_the_axis_the_other_curve_is_a_flat_line():
    plan = Experiment(link={"snr_db": 9}, curve=BOTH, sweep={"forgetting": [0.8, 0.9]}).plan()
    assert [(p.label, p.x) for p in plan[:2]] == [("differential", 0.8), ("differential", 0.9)]
    assert plan[0].settings == plan[1].settings and plan[2].settings != plan[3].settings


def test_one_rival_that_takes_the_setting_repeats_its_curve():
    curves = [{"best_of": {"receiver": ["pair", other]}} for other in ("wl", "differential")]
    assert list(dict.fromkeys(labels(study(curves, forgetting=[0.8, 0.9])))) == [
        "pair or wl, forgetting 0.8",
        "pair or wl, forgetting 0.9",
        "pair or differential",
    ]


@pytest.mark.parametrize(
    ("curve", "key", "values"),
    [
        ({"receiver": "coherent"}, "sync", ["none", "blind"]),
        ({"channel": "awgn"}, "speed_kmh", [0, 50, 100]),
        ({"channel": "cdl-a"}, "k_factor_db", [0, 3]),
    ],
)
def test_a_curve_that_ignores_a_swept_setting_is_named(curve, key, values):
    experiment = study([{"label": "a", **curve}, {"label": "b"}], **{key: values})
    assert labels(experiment) == ["a", *(f"b, {key} {value}" for value in values)]
    assert any(f"{key} has no effect on 'a'" in x for x in experiment.warnings(experiment.plan()))


def test_a_swept_setting_that_no_curve_takes_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="forgetting has no effect here"):
        study([{}], forgetting=[0.8, 0.9])
    experiment = study([{}], carrier_ghz=[2, 28])
    assert labels(experiment) == ["differential"]
    assert experiment.warnings(experiment.plan()) == [
        "carrier_ghz has no effect here: it needs a speed above 0"
    ]


def test_coordinates_hold_the_values_of_the_keys_that_repeat_a_curve():
    plan = study(BOTH, forgetting=[0.8, 0.9], modulation=["bpsk", "8psk"], blocks=[5, 7]).plan()
    assert list(plan[0].coordinates) == ["modulation", "blocks"]
    assert plan[-1].coordinates == {
        "forgetting": Coordinate(0.9, "forgetting 0.9"),
        "modulation": Coordinate("8psk", "8psk"),
        "blocks": Coordinate(7, "blocks 7"),
    }
    assert plan[-1].label == "wl" + plan[-1].variant == "wl, forgetting 0.9, 8psk, blocks 7"


CHOICES = {
    "receiver": ["differential", "wl", "coherent"],
    "channel": ["awgn", "rayleigh", "tdl-a"],
    "forgetting": [0.8, 0.9],
    "delay_spread_ns": [30, 100],
    "speed_kmh": [0, 50],
    "carrier_ghz": [2, 28],
}


@given(st.permutations(list(CHOICES)), st.sets(st.sampled_from(list(CHOICES)[2:]), max_size=3))
def test_a_sweep_has_each_distinct_link_once_in_any_order_of_its_keys(order, chosen):
    swept = {key: CHOICES[key] for key in order if key in {"receiver", "channel", *chosen}}
    plan = Experiment(sweep={"snr_db": [5], **swept}).plan()

    def count(key):
        return 2 if key in chosen else 1

    # Each channel that fades is there once at rest, and in motion once for each carrier.
    motions = 1 + count("carrier_ghz") if "speed_kmh" in chosen else 1
    channels = 1 + motions * (1 + count("delay_spread_ns"))
    distinct = {json.dumps(point.settings.values()) for point in plan}
    assert len(plan) == len(distinct) == (2 + count("forgetting")) * channels
