"""A label means one curve, in a plan and in a folder."""

from pathlib import Path

import pytest

from iqi_sionna.simulation import Experiment, Point, Result, load_experiment
from iqi_sionna.simulation.plots.curves import by_panel
from iqi_sionna.simulation.store.merging import match_points

pytestmark = pytest.mark.usefixtures("scratch_folder")
TABLES = [{"delays_ns": [0, delay], "powers_db": [0, 0]} for delay in (10, 900)]


def labels(study):
    return [point.label for point in study.plan()]


def test_profile_files_are_named_where_there_are_several():
    for name, delay in (("flat", 10), ("long", 900)):
        Path(f"{name}.csv").write_text(f"delay_ns,power_db\n0,0\n{delay},0\n")

    def planned(text):
        Path("study.toml").write_text(f"[sweep]\nsnr_db = 9\n{text}")
        return [x.removeprefix("differential, ") for x in labels(load_experiment("study.toml"))]

    assert planned('channel = ["flat.csv", "long.csv"]') == ["flat.csv", "long.csv"]
    assert planned('channel = ["flat.csv", "epa"]') == ["own profile", "epa"]
    curves = '[[curve]]\nchannel = "flat.csv"\n[[curve]]\nchannel = "long.csv"'
    assert planned(curves) == ["flat.csv", "long.csv"]


@pytest.mark.parametrize("swept", [{"channel": TABLES}, {"speed_kmh": [100.00001, 100.00002]}])
def test_values_that_read_alike_get_labels_and_panels_of_their_own(swept):
    plan = Experiment(sweep={"snr_db": 9, **swept}).plan()
    assert plan[0].label != plan[1].label
    points = [Point(label=p.label, x=9, settings=p.settings.values()) for p in plan]
    assert len(by_panel({"": result_of(points)}, *swept)) == 2


def test_two_curves_cannot_come_to_share_a_label():
    curves = [{"label": "a"}, {"label": "a, speed_kmh 1", "rx_iqi": "severe"}, {"label": "a"}]
    with pytest.raises(ValueError, match="more than one curve 'a'"):
        Experiment(link={"snr_db": 9}, curve=curves)


def test_quick_keeps_the_choices_that_a_valid_experiment_needs():
    swept = {"snr_db": [9], "receiver": ["differential", "wl"]}
    assert len(Experiment(link={"forgetting": 0.9}, sweep=swept).quick().plan()) == 2
    assert len(Experiment(sweep=swept).quick().plan()) == 1
    rivals = [{"forgetting": 0.9, "best_of": {"receiver": ["differential", "wl"]}}]
    assert len(Experiment(link={"snr_db": 9}, curve=rivals).quick().plan()) == 2


def result_of(points):
    return Result(axis="snr_db", seed=1, stop={}, points=points)


def merged(saved, asked):
    """Both map labels to receivers. Gives the saved label that each takes its counts from."""
    old, new = (
        result_of([Point(label=k, x=9, settings={"receiver": x}) for k, x in each.items()])
        for each in (saved, asked)
    )
    matches, _ = match_points(old, new)
    taken = {p.label: m and m.label for p, m in zip(new.points, matches, strict=True)}
    return taken, " ".join(new.warnings)


def test_merging_says_what_it_renames():
    assert merged({"a": "wl"}, {"a": "wl"}) == ({"a": "a"}, "")
    assert merged({"a": "wl"}, {"b": "wl"}) == (
        {"b": "a"},
        "the saved curve 'a' is now labelled 'b'",
    )
    taken, said = merged({"a": "wl", "c": "pb"}, {"b": "wl"})
    assert taken == {"a": "a"} and "'b' is the saved curve 'a'" in said


def test_merging_drops_no_curve():
    assert merged({"a": "wl"}, {"b": "wl", "a": "wl"})[0] == {"b": None, "a": "a"}
    assert merged({"a": "wl", "c": "pb"}, {"b": "wl", "a": "wl"})[0] == {"b": None, "a": "a"}
    with pytest.raises(ValueError, match="its receiver is pb, not wl"):
        merged({"a": "wl", "c": "pb"}, {"c": "wl"})
