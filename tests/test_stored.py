"""Every file that any release has stored opens, whole."""

import csv
import io
import json
import zipfile

import h5py
import keras
import numpy as np
import pytest
from keras import ops
from support import STORED

from iqi_sionna import Imbalance, register_receiver
from iqi_sionna.layers import DifferentialDetector
from iqi_sionna.layers.core import Impairment, serializable
from iqi_sionna.links import Link
from iqi_sionna.recordings import receive
from iqi_sionna.simulation import load_experiment, load_result, plot, rows

pytestmark = pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
BURST = STORED / "burst-1" / "tx"
# Keys of `run.json` that only served to resume it, which no later release does.
RETIRED = {"format_version", "probe", "overrides_call"}


@serializable
class StoredLimiter(Impairment):
    def distort(self, x):
        return x / ops.cast(ops.maximum(ops.abs(x), 1.0), x.dtype)


def assert_within(stored, now):
    if not isinstance(stored, dict | list):
        assert now == stored
    elif isinstance(stored, dict):
        for key in stored.keys() - RETIRED:
            assert_within(stored[key], now[key])
    else:
        for pair in zip(stored, now, strict=True):
            assert_within(*pair)


def opens_as_a_result(file):
    stored, result = json.loads(file.read_text()), load_result(file)
    for point in stored["points"]:
        info, channel = point["facts"], point["settings"].get("channel")
        weights, graph = info.pop("receiver_weights", None), info.pop("receiver_graph", None)
        if weights or graph:
            info.setdefault("parts", {})["receiver"] = [weights, graph or ""]
        if isinstance(channel, dict) and "profile" in channel:
            point["settings"]["channel"] = stored["profiles"][channel["profile"]]
    stored.pop("profiles", None)
    assert_within(stored, json.loads(result.model_dump_json()))
    assert rows(result) and str(result)


def has_the_rows_of_its_result(file):
    lines = csv.DictReader(file.read_text().splitlines())
    for line, row in zip(lines, rows(load_result(file.parent)), strict=True):
        assert line.keys() <= row.keys() and line["label"] == row["label"]
        assert float(line["ber_high"]) == pytest.approx(row["ber_high"])


def plans_the_points_of_its_result(file):
    register_receiver("stored", DifferentialDetector)
    result, plan = load_result(file.parent), load_experiment(file).plan()
    for planned, stored in zip(plan, result.points or result.learning_curves, strict=True):
        settings = planned.settings.values()
        # A file that states no domain has today's default, and its result the one of its time.
        if settings["domain"] == "auto":
            del settings["domain"]
        # Formats 1 to 3 have a measured mixer as text.
        names = [
            x
            for x in settings.keys() & stored.settings.keys()
            if "measured" not in str(settings[x])
        ]
        assert len(names) > 10 and all(settings[name] == stored.settings[name] for name in names)


def opens_as_a_mixer(file):
    gamma_r = complex(*json.loads(file.read_text())["gamma_r"])
    mixer = Imbalance.from_measurement(file)
    assert mixer.irr_db == pytest.approx(-20 * np.log10(abs(gamma_r)), abs=3)


def has_the_keys_and_counts_of_a_new_report(file):
    stored, report = json.loads(file.read_text()), received_burst(BURST)
    assert report.keys() >= stored.keys()
    for name in ("format_version", "bit_errors", "start_sample", "iq_swapped"):
        assert report[name] == stored[name]


def received_burst(file):
    report = receive(file.with_suffix(""), file.with_suffix(".sigmf-meta"), "differential")
    assert report["bits"] > report["bit_errors"] == 0
    return report


def loads_with_all_its_weights(file):
    model = keras.saving.load_model(file, custom_objects={"f": np.add})
    with zipfile.ZipFile(file) as archive:
        config = json.loads(archive.read("config.json"))["config"]
        store, stored = h5py.File(io.BytesIO(archive.read("model.weights.h5"))), []
    store.visititems(lambda _, x: stored.append(x[()]) if isinstance(x, h5py.Dataset) else None)
    if isinstance(model, Link):
        assert model.pipeline.spec.payload.reference == config.get("reference", "identity")
        assert model.layout.get_config().items() >= config["resource_grid"].items()
    else:
        assert [x.name for x in model.operations] == [x["name"] for x in config["layers"]]
    # The oldest states are shorter than today's. `goes_on_with_its_stream` holds them.
    if file.stem != "stateful":
        assert {x.tobytes() for x in stored} == {x.tobytes() for x in model.get_weights()}


def goes_on_with_its_stream(file):
    stored = np.load(file)
    grid, bits = keras.saving.load_model(file.with_suffix(".keras"))(stored["y"])
    np.testing.assert_array_equal(bits, stored["pair"])
    # From the oldest state, the RX image's estimate moves on differently.
    assert np.mean(np.abs(grid - stored["wl"]) ** 2) < 1e-3 * np.mean(np.abs(stored["wl"]) ** 2)


def has_the_shapes_that_its_links_give(file):
    """Their values are those of another random stream."""
    stored = np.load(file)
    names = [name for name in stored if (file.parent / f"{name}.keras").exists()]
    for name in names:
        payload = keras.saving.load_model(file.parent / f"{name}.keras").pipeline.spec.payload
        assert stored[name][0, 0].size == np.prod(payload.shape)
    assert names


CHECKS = {
    "run.json": opens_as_a_result,
    "ber.csv": has_the_rows_of_its_result,
    "experiment.toml": plans_the_points_of_its_result,
    "mixer.json": opens_as_a_mixer,
    "rippled.json": opens_as_a_mixer,
    "report.json": has_the_keys_and_counts_of_a_new_report,
    "tx.sigmf-data": received_burst,
    "tx.sigmf-meta": received_burst,
    "stateful.npz": goes_on_with_its_stream,
    "outputs.npz": has_the_shapes_that_its_links_give,
}


def case(file):
    is_slow = file.suffix == ".npz" or file.name.startswith(("report", "tx"))
    name = file.relative_to(STORED).as_posix()
    return pytest.param(file, id=name, marks=[pytest.mark.slow] if is_slow else [])


@pytest.mark.parametrize("file", [case(x) for x in sorted(STORED.rglob("*")) if x.is_file()])
def test_a_stored_file_opens(file):
    (loads_with_all_its_weights if file.suffix == ".keras" else CHECKS[file.name])(file)


@pytest.mark.parametrize(
    ("folder", "second", "titles"),
    [
        ("map", "TX IRR (dB)", ["plain, measured, qpsk", "plain, measured, 8psk"]),
        ("over", "$E_b/N_0$ (dB)", ["wl, speed known, name a, b", "by hand, name a, b"]),
    ],
)
def test_a_result_without_coordinates_still_draws_as_a_map(folder, second, titles):
    axes = plot(load_result(STORED / "a361d01" / folder), map=True).axes
    assert (axes[0].get_ylabel(), [each.get_title() for each in axes[:2]]) == (second, titles)
