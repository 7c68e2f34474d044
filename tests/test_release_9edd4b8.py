"""What 9edd4b8 stored opens, and a seed keeps the counts that it gave there."""

import json
import shutil

import keras
import numpy as np
import pytest
from support import STORED
from sweeping import assert_same_counts

from iqi_sionna import ModelWarning
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import PreDistorter, WLCompensator
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.simulation import Experiment, load_experiment, load_result, run, sweep
from iqi_sionna.simulation.experiment.settings import Settings
from iqi_sionna.spec.revisions import latest_revision

SAMPLES = STORED / "format-1"
pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")


@pytest.mark.slow
def test_a_seed_keeps_its_counts_with_every_receiver_and_kind_of_channel():
    result = run(load_experiment(SAMPLES / "counts" / "experiment.toml"))
    for new, old in zip(result.points, load_result(SAMPLES / "counts").points, strict=True):
        if new.settings["channel"] == "tdl-d":
            assert new.bit_errors > 1.5 * old.bit_errors
        elif new.settings["receiver"] in ("wl", "pair"):
            assert 0.9 < new.bit_errors / old.bit_errors < 1.02
        else:
            assert_same_counts(new, old)


@pytest.mark.slow
def test_links_from_python_are_known_again_and_keep_their_counts(tmp_path):
    links = {
        "epa": DifferentialLink(
            channel_model=make_channel("epa", 30),
            tx_iqi="severe",
            predistorter=PreDistorter(0.1),
            num_blocks=40,
        ),
        "tdl": CoherentLink(
            channel_model=make_channel("tdl-a", 30, delay_spread=1e-7), num_blocks=2
        ),
    }
    result = sweep(links, snr_db=9, frames=400, batch_size=200)
    for new, old in zip(result.points, load_result(SAMPLES / "sweep").points, strict=True):
        assert new.settings == old.settings
        assert_same_counts(new, old)


def test_stored_models_of_every_layer_load():
    model = keras.saving.load_model(SAMPLES / "layers.keras")
    assert len({type(layer) for layer in model.layers}) == 16
    (mixer,) = (layer for layer in model.layers if isinstance(layer, PreDistorter))
    np.testing.assert_allclose(mixer.gamma_t, [0.1j], atol=1e-7)
    link = keras.saving.load_model(SAMPLES / "function.keras", custom_objects={"f": np.add})
    assert link.receiver_layers[0] is np.add


def stored_curves(folder, labels, frames, **changes):
    """A folder with some of the stored curves, and an experiment that asks for their `frames`."""
    data = json.loads((SAMPLES / "counts" / "run.json").read_text())
    experiment = load_experiment(SAMPLES / "counts" / "experiment.toml")
    kept = [i for i, point in enumerate(data["points"]) if any(x in point["label"] for x in labels)]
    data["points"] = [data["points"][i] for i in kept]
    (folder / "run.json").write_text(json.dumps(data | changes))
    curves = [experiment.curve[i] for i in kept]
    return Experiment(**{**dict(experiment), "curve": curves, "stop": {"frames": frames}})


@pytest.mark.parametrize(
    ("label", "version", "reason"), [("tdl-d", 1, "dB of gain"), ("tdl-a", 99, "may differ")]
)
def test_counts_that_have_changed_are_returned_but_never_extended(tmp_path, label, version, reason):
    experiment = stored_curves(tmp_path, [label], 300, counts_version=version)
    before = load_result(tmp_path).points[0].tally
    for _ in range(2):
        with pytest.warns(ModelWarning, match=reason):
            assert run(experiment, tmp_path).points[0].tally == before
        saved = (tmp_path / "run.json").read_bytes()
        with pytest.raises(ValueError, match=f"{reason}.*not extended"):
            run(Experiment(**{**dict(experiment), "stop": {"frames": 400}}), tmp_path)
        assert (tmp_path / "run.json").read_bytes() == saved


@pytest.mark.slow
def test_points_that_have_not_changed_are_extended_beside_one_that_has(tmp_path):
    result = run(stored_curves(tmp_path, ["tdl-a", "tdl-d"], 400), tmp_path)
    assert [(p.frames, p.counts_version) for p in result.points] == [(400, None), (300, 1)]
    assert "'differential, tdl-d" in result.warnings[-1]


def test_a_point_that_had_reached_its_precision_stays_finished(tmp_path):
    shutil.copy(SAMPLES / "run.json", tmp_path)
    data, stop = json.loads((tmp_path / "run.json").read_text()), {"precision": 0.001}
    points = [{**point, "stopped": "precision"} for point in data["points"]]
    (tmp_path / "run.json").write_text(json.dumps(data | {"stop": stop, "points": points}))
    experiment = Experiment(**{**dict(load_experiment(SAMPLES / "experiment.toml")), "stop": stop})
    assert [point.frames for point in run(experiment, tmp_path).points] == [40, 40]


def revision(**settings):
    return latest_revision(Settings(snr_db=0, **settings).link())


@pytest.mark.parametrize(
    ("changed", "unchanged"),
    [
        ({"channel": "tdl-e", "antenna_correlation": 0.5}, {"channel": "tdl-e"}),
        ({"channel": "uma", "domain": "time"}, {"channel": "uma"}),
        ({"coderate": 0.5, "blocks": 2**24 // 248 + 1}, {"coderate": 0.5, "blocks": 2**24 // 248}),
    ],
)
def test_only_the_points_that_a_mend_altered_have_a_revision(changed, unchanged):
    assert revision(**changed)[0] == 2
    assert revision(**unchanged) is None


@pytest.mark.slow
def test_a_stored_stream_goes_on_in_a_stateful_model_and_from_its_state():
    stored = np.load(SAMPLES / "stateful.npz")
    model = keras.saving.load_model(SAMPLES / "stateful.keras")
    grid, bits = model(stored["y"])
    np.testing.assert_array_equal(bits, stored["pair"])
    # The RX image's estimate moves on differently, and `Gamma` takes that up.
    assert np.mean(np.abs(grid - stored["wl"]) ** 2) < 1e-3 * np.mean(np.abs(stored["wl"]) ** 2)

    layer = WLCompensator(model.get_layer("wl").layout)
    output, state = layer(stored["y"], initial_state=stored["state"], return_state=True)
    np.testing.assert_allclose(output, grid, atol=1e-5)
    assert state.shape == stored["state"].shape
    assert np.mean(np.abs(layer(stored["y"]) - grid) ** 2) > 1e-2


def test_wl_and_pair_are_not_extended_but_the_papers_wl_is():
    assert revision(receiver="pair")[0] == 3
    assert revision(receiver="wl")[0] == 3
    assert revision(receiver="wl", remove_rx_image=False) is None
    assert revision(receiver="pb") is None
    assert revision(receiver="pair", sync="blind")[0] == 4
