"""Links share the compiled stages that the process keeps, and still count their own frames."""

import numpy as np
import pytest
from backends import in_graph, tf
from sionna.phy import config
from sionna.phy.channel.tr38901 import TDL

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.backend.programs import Program
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, run, sweep

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
GRID = make_resource_grid(34, 16, cyclic_prefix_length=8)
EDITS = [
    {"tx_iqi": Imbalance.from_db(0.3, 2)},
    {"rx_iqi": None},
    {"receiver_options": {"forgetting": 0.7}},
    {"speed_kmh": 20},
]


def link(receiver="wl", speed_kmh=150, **changes):
    shared = {"tx_iqi": "severe", "rx_iqi": "severe", "warmup_blocks": 4, "resource_grid": GRID}
    channel = {"channel_model": make_channel("itu-va", speed_kmh)}
    return DifferentialLink(receiver, **shared | channel | changes)


def wrong(call):
    config.seed = 1
    return np.not_equal(*call(8, snr_db=12.0))


@pytest.fixture
def programs(monkeypatch):
    """The compiled functions that meet a new kind of input from here on."""
    found, call = [], Program.__call__

    def count(program):
        return len(vars(program)["_replays"] if tf is None else program._compiled._ready)

    def noting(self, *inputs, **named):
        before, outputs = count(self), call(self, *inputs, **named)
        found.extend([self] * (count(self) - before))
        return outputs

    monkeypatch.setattr(Program, "__call__", noting)
    return found


def test_an_edit_of_a_number_compiles_nothing_and_counts(programs):
    first, counted = wrong(link()), sweep(link(), snr_db=12, frames=8, batch_size=8).points[0]
    programs.clear()
    np.testing.assert_array_equal(wrong(link()), first)
    for edit in EDITS:
        assert not np.array_equal(wrong(link(**edit)), first)
        assert (
            sweep(link(**edit), snr_db=12, frames=8, batch_size=8).points[0].tally != counted.tally
        )
    assert not programs


@pytest.mark.slow
def test_an_edited_link_gives_what_its_own_program_gives():
    edit = EDITS[0] | EDITS[2] | EDITS[3]
    wrong(link())
    shared, own = wrong(link(**edit)), wrong(in_graph(link(**edit)))
    assert own.sum() > 50 and np.sum(shared != own) <= 2


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_custom_part_compiles_only_its_own_stage(programs):
    wrong(link())
    for part in (
        {"receiver": DifferentialDetector(GRID, hard_out=True)},
        {"channel_model": TDL("A", 1e-7, 2.5e9, min_speed=40.0, num_tx_ant=2)},
    ):
        wrong(link(**part))
        programs.clear()
        again = link(**part)
        wrong(again)
        (only,) = programs
        stage = again.pipeline.detect if "receiver" in part else again.pipeline.draw
        assert only is stage.compiled


@pytest.mark.slow
def test_what_is_done_to_an_earlier_link_does_not_reach_a_later_one():
    earlier, expected = link(speed_kmh=151), wrong(in_graph(link(speed_kmh=151)))
    before = wrong(earlier)
    earlier.channel_model.profile = make_channel("etu").profile
    earlier.tx_iqi.imbalance = Imbalance.preset("severe").with_filters(skew=0.4)
    assert not np.array_equal(wrong(earlier), before)
    assert np.sum(wrong(link(speed_kmh=151)) != expected) <= 2


@pytest.mark.long
def test_each_run_hears_the_warnings_of_a_kept_stage():
    frame = {"numerology": "lte-1.4mhz", "blocks": 400, "speed_kmh": 30_000, "domain": "frequency"}
    study = Experiment(link={"channel": "cdl-a", "snr_db": 0, **frame}, stop={"frames": 1})
    for _ in range(2):
        with pytest.warns(ModelWarning, match="Doppler periods"):
            run(study)
