"""What 106858e stored opens, its programs run, and a seed keeps the counts that it gave there."""

import importlib
import json
import pickle
import shutil

import keras
import numpy as np
import pytest
import stored_links
import stored_receiver
from support import STORED
from sweeping import assert_same_counts

import iqi_sionna
from iqi_sionna import DelayProfile, ModelWarning, register_receiver
from iqi_sionna.recordings import receive
from iqi_sionna.simulation import Experiment, load_experiment, load_result, run, sweep
from iqi_sionna.simulation.runner import default_folder

SAMPLES = STORED / "106858e"
OUTPUTS = np.load(SAMPLES / "outputs.npz")
pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")


def assert_same_points(result, stored):
    for new, old in zip(result.points, stored.points, strict=True):
        assert (new.label, new.settings, new.batch_size) == (
            old.label,
            old.settings,
            old.batch_size,
        )
        if new.settings.get("sync") != "blind":
            assert_same_counts(new, old)
            assert new.ber == pytest.approx(old.ber, rel=1e-2), new.label
        assert (new.info.snr_db, new.info.bit_rate) == (old.info.snr_db, old.info.bit_rate)
    assert set(result.warnings) == set(stored.warnings)


@pytest.mark.slow
def test_an_experiment_keeps_its_counts():
    result = run(load_experiment(SAMPLES / "counts" / "experiment.toml"))
    assert_same_points(result, load_result(SAMPLES / "counts"))


def test_a_finished_run_is_returned_from_the_folder_that_it_had(tmp_path):
    experiment = load_experiment(SAMPLES / "counts" / "experiment.toml")
    assert default_folder(experiment).name == "ber-22d3eb8a"
    shutil.copy(SAMPLES / "counts" / "run.json", tmp_path)
    with pytest.warns(ModelWarning, match="its sync could add an image"):
        points = run(experiment, tmp_path).points
    for new, old in zip(points, load_result(SAMPLES / "counts").points, strict=True):
        assert new.counts_version == (3 if old.settings.get("sync") else None)
        assert new.model_copy(update={"counts_version": None}) == old


@pytest.mark.slow
@pytest.mark.parametrize("name", stored_links.SWEEPS)
def test_a_sweep_keeps_its_counts_and_knows_its_folder(name, tmp_path):
    make, arguments = stored_links.SWEEPS[name]
    links, stored = make(), load_result(SAMPLES / "sweeps" / name)
    result = sweep(links, **arguments)
    assert_same_points(result, stored)
    shutil.copy(SAMPLES / "sweeps" / name / "run.json", tmp_path)
    longer = sweep(links, out=tmp_path, **arguments | {"frames": arguments["frames"] + 1})
    assert [p.frames - 1 for p in longer.points] == [p.frames for p in stored.points]


@pytest.mark.slow
def test_learning_curves_keep_their_values():
    result = run(load_experiment(SAMPLES / "estimates" / "experiment.toml"))
    for new, old in zip(
        result.learning_curves, load_result(SAMPLES / "estimates").learning_curves, strict=True
    ):
        assert (new.label, new.settings) == (old.label, old.settings)
        for name, values in old.percentiles.items():
            np.testing.assert_allclose(new.percentiles[name], values, rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_the_folder_of_a_custom_receiver_is_extended_with_a_word_of_doubt(tmp_path):
    register_receiver("stored", stored_receiver.build)
    shutil.copy(SAMPLES / "custom" / "run.json", tmp_path)
    study = load_experiment(SAMPLES / "custom" / "experiment.toml")
    assert_same_counts(run(study).points[0], load_result(tmp_path).points[0])
    with pytest.warns(ModelWarning, match="no telling whether .* an earlier release"):
        (point,) = run(Experiment(**{**dict(study), "stop": {"frames": 30}}), tmp_path).points
    assert point.frames == 30


@pytest.mark.slow
def test_a_stored_link_gives_what_it_gave():
    outputs = stored_links.call(keras.saving.load_model(SAMPLES / "link_with_weights.keras"))
    np.testing.assert_allclose(outputs, OUTPUTS["link_with_weights"], rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_a_stored_link_with_sync_sends_the_same_bits_and_errs_no_more():
    bits, bits_hat = stored_links.call(keras.saving.load_model(SAMPLES / "link_with_sync.keras"))
    np.testing.assert_array_equal(bits, OUTPUTS["link_with_sync"][0])
    assert np.sum(bits_hat != bits) <= np.sum(OUTPUTS["link_with_sync"][1] != bits)


@pytest.mark.slow
def test_training_data_and_tracking_keep_their_frames():
    for name, values in {
        **stored_links.training_batch(),
        "gamma_r": stored_links.tracked(),
    }.items():
        np.testing.assert_allclose(values, OUTPUTS[name], atol=1e-4)


@pytest.mark.slow
def test_a_report_keeps_its_keys_and_figures():
    burst, stored = STORED / "burst-1" / "tx", json.loads((SAMPLES / "report.json").read_text())
    report = receive(burst, burst.with_suffix(".sigmf-meta"), "differential")
    assert report.keys() >= stored.keys()
    for name in ("format_version", "bits", "bit_errors", "blocks", "start_sample", "iq_swapped"):
        assert report[name] == stored[name]


def test_pickles_open():
    objects = pickle.loads((SAMPLES / "objects.pickle").read_bytes())
    assert objects["imbalance"] == stored_links.SKEWED
    assert objects["profile"] == DelayProfile.named("epa")
    assert objects["experiment"].plan()[0].settings.values() == objects["plan"][0].settings.values()
    assert objects["result"].points[0].ber == load_result(SAMPLES / "custom").points[0].ber
    assert objects["result"].model_dump_json()
    assert isinstance(objects["warning"], ModelWarning)


def test_every_module_without_an_underscore_stays_importable():
    for name in (SAMPLES / "modules.txt").read_text().split():
        importlib.import_module(name)
    from iqi_sionna.imbalance import PRESETS

    assert iqi_sionna.imbalance.PRESETS is PRESETS is iqi_sionna.spec.imbalance.PRESETS
