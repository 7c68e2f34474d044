"""What 1bd7084 stored opens, and a seed keeps its counts unless a revision says otherwise."""

import importlib
import pickle
import shutil
import warnings

import keras
import numpy as np
import pytest
import stored_links
import stored_parts
import stored_receiver
from support import STORED
from sweeping import assert_same_counts

from iqi_sionna import ModelWarning, layers, register_receiver
from iqi_sionna.links import make_resource_grid
from iqi_sionna.simulation import Experiment, load_experiment, load_result, rows, run, sweep

SAMPLES = STORED / "1bd7084"
pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")


def copied(name, folder):
    shutil.copy(SAMPLES / name / "run.json", folder)
    return load_result(folder)


@pytest.mark.slow
def test_an_experiment_keeps_its_counts_but_for_the_measured_mixer():
    result = run(load_experiment(SAMPLES / "counts" / "experiment.toml"))
    for new, old in zip(result.points, load_result(SAMPLES / "counts").points, strict=True):
        assert (new.label, new.settings) == (old.label, old.settings)
        if new.label == "measured":
            assert new.ber.value < 0.1 < 0.5 < old.ber.value
        else:
            assert_same_counts(new, old)


def test_a_finished_run_is_returned_and_names_the_curve_to_redo(tmp_path):
    stored = copied("counts", tmp_path)
    with pytest.warns(ModelWarning, match="'measured' .* its measured mixer delayed the signal"):
        result = run(load_experiment(SAMPLES / "counts" / "experiment.toml"), tmp_path)
    assert [p.tally for p in result.points] == [p.tally for p in stored.points]
    assert [p.counts_version for p in result.points] == [None] * 6 + [4] * 2


@pytest.mark.slow
def test_links_with_custom_parts_keep_their_counts_and_resume(tmp_path):
    links, stored = stored_parts.SWEEPS["kept"](), copied("sweeps/kept", tmp_path)
    for new, old in zip(sweep(links, **stored_parts.ARGUMENTS).points, stored.points, strict=True):
        assert (new.label, new.settings) == (old.label, old.settings)
        assert_same_counts(new, old)
    with pytest.warns(ModelWarning, match="no telling whether .* an earlier release"):
        longer = sweep(links, out=tmp_path, **stored_parts.ARGUMENTS | {"frames": 41})
    assert [point.frames for point in longer.points] == [41] * len(stored.points)


@pytest.mark.slow
def test_links_that_count_differently_now_are_kept_and_not_extended(tmp_path):
    links, stored = stored_parts.SWEEPS["revised"](), copied("sweeps/revised", tmp_path)
    result = sweep(links, out=tmp_path, **stored_parts.ARGUMENTS)
    assert [p.tally for p in result.points] == [p.tally for p in stored.points]
    assert all(x in " ".join(result.warnings) for x in ("mixer delayed", "the reference block"))
    with pytest.raises(ValueError, match="kept, but not extended"):
        sweep(links, out=tmp_path, **stored_parts.ARGUMENTS | {"frames": 50})
    copied("sweeps/revised", tmp_path)
    as_before = {"limited": stored_parts.limited_link(reference="identity")}
    longer = sweep(as_before, out=tmp_path, **stored_parts.ARGUMENTS | {"frames": 50})
    assert [point.frames for point in longer.curve("limited")] == [50, 50]


@pytest.mark.slow
def test_the_folder_of_a_registered_receiver_resumes(tmp_path):
    register_receiver("stored", stored_receiver.build)
    copied("custom", tmp_path)
    study = load_experiment(SAMPLES / "custom" / "experiment.toml")
    assert (
        run(Experiment(**{**dict(study), "stop": {"frames": 30}}), tmp_path).points[0].frames == 30
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["measured_link", "limited_link"])
def test_a_stored_link_gives_what_it_gave(name):
    with warnings.catch_warnings(record=True, action="always") as log:
        link = keras.saving.load_model(SAMPLES / f"{name}.keras")
    assert any("delay by 4 samples" in str(x.message) for x in log) == (name == "measured_link")
    np.testing.assert_array_equal(stored_links.call(link), np.load(SAMPLES / "outputs.npz")[name])


def test_pickles_open():
    objects = pickle.loads((SAMPLES / "objects.pickle").read_bytes())
    assert objects["imbalance"].get_config()["i_filter"] == [0, 0, 0, 0, 1]
    assert "limited" in str(objects["result"])
    assert rows(objects["result"]) == rows(load_result(SAMPLES / "sweeps" / "revised"))


def test_every_module_without_an_underscore_stays_importable():
    for name in (SAMPLES / "modules.txt").read_text().split():
        importlib.import_module(name)


@pytest.mark.parametrize(
    ("name", "factor"), [("WLCompensator", 1), ("PBCompensator", 0.75), ("RxOnlyCompensator", 0)]
)
def test_a_subclass_sets_its_overfit_by_a_factor(name, factor):
    class Cautious(getattr(layers, name)):
        def overfit_factor(self):
            return super().overfit_factor() + 2

    layer = Cautious(make_resource_grid(2), 2, forgetting=0.9)
    assert layer.overfit == pytest.approx(0.1 * (factor + 2))
