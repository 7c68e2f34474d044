"""`sweep` along a user's own parameter, links built by hand, and the BLER as the target."""

import csv
from functools import partial

import numpy as np
import pytest
from random_links import SMALL
from scipy.special import erfc, erfcinv
from sionna.phy import config
from sweeping import bpsk, tallies

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.links import DifferentialLink
from iqi_sionna.links.pipeline.stage import Stage
from iqi_sionna.simulation import Experiment, load_result, plot, rows, run, sweep

pytestmark = pytest.mark.filterwarnings("ignore:the code of .* cannot be traced")


def build(gain, bits=0):
    return partial(bpsk, gain=gain)


def test_a_parameter_is_the_axis_and_meets_theory():
    result = sweep({"bpsk": build}, over={"gain": [0.5, 1]}, ebno_db=3, frames=1000)
    assert (result.axis, result.labels) == ("gain", ["bpsk"])
    for point in result.curve("bpsk"):
        assert point.ber.value == pytest.approx(erfc(point.x * 10**0.15) / 2, rel=0.06)


def test_further_keys_and_snrs_repeat_the_curves_and_have_columns():
    over = {"gain": "1:1:2", "bits": np.array([3, 4])}
    result = sweep({"a": build}, over=over, ebno_db=[0, 5], frames=4)
    assert result.labels == [f"a, bits {n}, ebno_db {db}" for n in (3, 4) for db in (0, 5)]
    row = rows(result)[-1]
    assert (row["gain"], row["setting_bits"], row["bits"], row["ebno_db"]) == (2, 4, 400, 5)
    by_snr = sweep({"a": build}, over={"ebno_db": [0, 5], "gain": [1, 2]}, frames=4)
    assert (by_snr.axis, by_snr.labels) == ("ebno_db", ["a, gain 1", "a, gain 2"])


def test_it_resumes_takes_more_values_and_refuses_a_changed_function(tmp_path):
    options = {"ebno_db": 0, "batch_size": 8, "out": tmp_path}
    sweep(build, over={"gain": [1, 2]}, frames=8, **options)
    sweep(build, over={"gain": [1, 2]}, frames=16, **options)
    added = sweep(build, over={"gain": [3]}, frames=16, **options)
    whole = sweep(build, over={"gain": [1, 2, 3]}, frames=16, **options | {"out": None})
    assert tallies(added) == tallies(whole)
    for gains in ([1], [4]):
        with pytest.raises(ValueError, match="has changed since"):
            sweep(lambda gain: build(gain / 9), over={"gain": gains}, frames=16, **options)
    assert tallies(load_result(tmp_path)) == tallies(whole)


@pytest.mark.parametrize(
    ("source", "over", "message"),
    [
        (build, {"gian": [1]}, "takes no 'gian'. Did you mean 'gain'"),
        (build, {"bits": [1]}, "missing a required argument: 'gain'"),
        (build, {"gain": []}, "gain: it needs 1 to"),
        (build, {"gain": [Imbalance()]}, "only finite numbers and text"),
        (build, {"gain": [1], "snr_db": [1]}, "either snr_db or ebno_db"),
        (Imbalance(), {"gain": [1]}, "must be a function that builds the link"),
    ],
)
def test_an_axis_that_cannot_be_is_refused(source, over, message):
    with pytest.raises(ValueError, match=message):
        sweep(source, over=over, ebno_db=0, frames=1)


@pytest.mark.long
def test_it_runs_on_workers():
    options = {"over": {"gain": [1, 2]}, "ebno_db": 0, "frames": 16}
    assert tallies(sweep(build, workers=2, **options)) == tallies(sweep(build, **options))


class ByHand:
    bit_rate = 2e6

    def __call__(self, batch_size, ebno_db=None, snr_db=None):
        return bpsk(batch_size, ebno_db if snr_db is None else snr_db - 3)


def test_a_link_built_by_hand_has_an_snr_a_throughput_and_a_block():
    result = sweep(ByHand(), snr_db=7, frames=50, metric="throughput")
    (point,) = result.points
    assert tallies(result) == tallies(sweep(bpsk, ebno_db=4, frames=50))
    assert point.throughput.value == 2e6 * (1 - point.bler.value)
    assert rows(result)[0]["bits_per_block"] == 25 and "BLER has 25 bits" in str(result)
    with pytest.raises(ValueError, match="bpsk has no argument snr_db"):
        sweep(bpsk, snr_db=7)
    with pytest.raises(ValueError, match="has no bit_rate"):
        sweep(bpsk, ebno_db=7, metric="throughput")
    with pytest.warns(ModelWarning, match="gets Eb/N0 as its argument snr_db"):
        sweep(lambda size, snr_db: bpsk(size, snr_db), ebno_db=7, frames=1)


@pytest.mark.parametrize(
    "link",
    [lambda batch_size=8, ebno_db=None: bpsk(batch_size, ebno_db), lambda n=8, db=9: bpsk(n, db)],
)
def test_a_link_whose_arguments_have_defaults_is_a_link(link):
    options = {"ebno_db": 0, "frames": 20}
    assert tallies(sweep(link, **options)) == tallies(sweep(bpsk, **options))


def test_a_frame_may_grow_with_the_snr_but_not_from_batch_to_batch():
    def one_error_in(count, batch_size):
        return np.zeros((batch_size, count)), np.tile(np.arange(count) == 0, (batch_size, 1))

    result = sweep(lambda size, db: one_error_in(int(db), size), ebno_db=[10, 20], frames=4)
    assert [point.ber.value for point in result.points] == [1 / 10, 1 / 20]
    with pytest.raises(ValueError, match="change their size from batch to batch"):
        sweep(
            lambda size, db: one_error_in(config.np_rng.integers(5, 99), size),
            ebno_db=0,
            frames=40,
            batch_size=4,
        )


def test_a_finer_range_extends_the_points_that_a_range_of_whole_numbers_saved(tmp_path):
    for gains, frames in (("1:1:2", 4), ("1:0.5:2", 8)):
        result = sweep(build, over={"gain": gains}, ebno_db=0, frames=frames, out=tmp_path)
    assert [(point.x, point.frames) for point in result.points] == [(1, 8), (1.5, 8), (2, 8)]


def test_a_map_takes_its_axes_from_the_values_and_not_from_the_labels():
    links = dict.fromkeys(["a, bits known", "a, bits 1"], build)
    over = {"gain": [1, 2], "bits": [1_000_000, 0.1234567, 0.1234568]}
    axes = plot(sweep(links, over=over, ebno_db=0, frames=2), map=True).axes
    assert [each.get_title() for each in axes[:2]] == list(links)
    assert (axes[0].get_ylabel(), axes[0].collections[0].get_array().shape) == ("bits", (3, 2))


def test_the_csv_has_a_column_for_each_name_and_no_formula_in_its_header(tmp_path):
    over = {"rx_irr_db": [10, 20], "=A1": [3, 4]}
    sweep(lambda **_: bpsk, over=over, ebno_db=0, frames=2, out=tmp_path)
    lines = list(csv.DictReader((tmp_path / "ber.csv").read_text().splitlines()))
    values = [(line["setting_rx_irr_db"], line["'=A1"]) for line in lines]
    assert values == [("10", "3"), ("10", "4"), ("20", "3"), ("20", "4")]


def test_the_bler_can_be_the_target():
    links = {"weak": build(10 ** (-0.7 / 20)), "strong": bpsk}
    result = sweep(links, ebno_db="4:1:8", metric="bler", frames=2000)
    true = 20 * np.log10(erfcinv(2 * (1 - 0.9 ** (1 / 25))))
    value, low, high = result.snr_at("strong", 0.1, metric="bler")
    assert low < true < high and value == pytest.approx(true, abs=0.1)
    value, low, high = result.gap_db("weak", "strong", 0.1, metric="bler")
    assert low < 0.7 < high < low + 0.2
    header, first, *_ = result.cells()
    assert header[2:5] == ["BLER", "95 % interval", "BER"]
    assert float(first[3].split()[0]) == pytest.approx(result.points[0].bler.low, rel=0.01)


LINK = {"blocks": 2, "warmup_blocks": 2, "fft_size": 12, "cyclic_prefix": 8, "snr_db": 12}
AXES = {
    "irr_db": ({"receiver": "genie"}, [8, 20]),
    "forgetting": ({"receiver": "wl", "irr_db": 10, "coderate": 0.5, "blocks": 8}, [0.3, 0.9]),
    "speed_kmh": ({"channel": "epa", "k_factor_db": 0, "blocks": 30}, [50, 140]),
    "cfo_hz": ({}, [500, 3000]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@pytest.mark.parametrize("axis", AXES)
def test_one_program_serves_an_axis_with_the_counts_of_a_program_for_each_point(axis, monkeypatch):
    def study(values):
        return Experiment(link=LINK | AXES[axis][0], sweep={axis: values}, stop={"frames": 300})

    first, second = AXES[axis][1]
    (alone,) = run(study([second])).points
    stages, run_stage = set(), Stage.run
    monkeypatch.setattr(Stage, "run", lambda s, *x, **k: stages.add(s) or run_stage(s, *x, **k))
    other, beside = run(study([first, second])).points
    assert len(stages) == 5
    assert (beside.tally, beside.info) == (alone.tally, alone.info) and other.tally != alone.tally


@pytest.mark.slow
def test_links_built_in_python_share_their_program_too(monkeypatch):
    def link(irr_db):
        return DifferentialLink(resource_grid=SMALL, rx_iqi=Imbalance.from_irr(irr_db))

    options = {"snr_db": 20, "frames": 100}
    alone = sweep(link(12), **options).points[0]
    stages, run_stage = set(), Stage.run
    monkeypatch.setattr(Stage, "run", lambda s, *x, **k: stages.add(s) or run_stage(s, *x, **k))
    other, beside = sweep(link, over={"irr_db": [6, 12]}, **options).points
    assert len(stages) == 5 and beside.tally == alone.tally != other.tally
