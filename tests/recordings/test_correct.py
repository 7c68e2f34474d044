"""Correcting a recording, and the same correction as a layer."""

import json
from pathlib import Path

import keras
import numpy as np
import pytest
import sigmf
from backends import gradients, in_graph, tensor
from commands import cli, written
from keras import ops
from support import STORED, complex_normal

from iqi_sionna import Imbalance, ModelWarning
from iqi_sionna.layers import ImageCanceller
from iqi_sionna.recordings import correct, measure
from iqi_sionna.recordings.files.formats import open_recording
from tools.radio import RX, SCENES, channel, flat_correction, mixed, received, rejection_db, scene

pytestmark = [
    pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning"),
    pytest.mark.usefixtures("scratch_folder"),
]
X = scene("three channels")[:40_000]
Z = (received(X) + 2 - 1j) / 100


def read(name):
    with open_recording(name) as recording:
        assert recording.warnings == []
        return np.squeeze(recording.read(0, recording.count)), recording.sample_rate


def folder_contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(("name", "least"), [*zip(SCENES, (28, 65, 65, 40, 40), strict=True)])
def test_the_rejection_on_each_scene(name, least):
    z = received(x := scene(name))
    rejection = rejection_db(x, np.load(correct(written("rx.npy", z), "clean.npy")))
    assert rejection > max(least, rejection_db(x, flat_correction(z)) - 0.5)


@pytest.mark.parametrize(
    "suffix",
    [
        "cf32",
        "cs16",
        "cs8",
        "cu8",
        "complex32u",
        "npy",
        "wav",
        "sigmf-meta",
        "sigmf-data",
        "sigmf",
        "sigmf.gz",
        "sigmf.zip",
    ],
)
def test_each_format_holds_the_signal_undelayed_and_without_dc(suffix, capsys):
    z = mixed(X / 100, RX) + 0.02
    arguments = written("rx.npy", z), "--out", f"new/clean.{suffix}", "--sample-rate", 1e6
    assert cli(capsys, "correct", *arguments)[::2] == (0, "")
    y, rate = read(f"new/clean.{suffix}")
    gain = RX.alpha * (1 - RX.rho) / 100
    assert abs(y - gain * X).max() < (0.012 if "8" in suffix else 0.001) and abs(y.mean()) < 1e-4
    assert rate == (1e6 if suffix.startswith(("wav", "sigmf")) else None)
    assert not list(Path("new").glob(".*"))


def test_an_image_below_one_level_leaves_8_bit_samples_too():
    x = 40 * np.exp(0.7j * np.arange(2**16)) + complex_normal(np.random.default_rng(0), 2**16)
    z = mixed(x, Imbalance.from_irr(40))
    correct(written("rx.cs8", np.rint(np.c_[z.real, z.imag]).astype("i1")), "clean.cs8")
    y, tone = read("clean.cs8")[0], np.exp(0.7j * np.arange(2**16))
    assert abs(y @ tone.conj() / (y @ tone)) > 10 ** (70 / 20)
    with pytest.warns(ModelWarning, match="values were clipped"):
        correct(written("rx.npy", z), "loud.cs8")


def test_each_channel_has_its_own_mixer_and_the_metadata_are_kept():
    np.c_[Z, mixed(X, RX)].astype("<c8").tofile("rx.sigmf-data")
    fields = {"core:datatype": "cf32_le", "core:num_channels": 2, "core:hw": "mine"}
    described = sigmf.SigMFFile(data_file="rx.sigmf-data", global_info=fields)
    described.add_capture(0, {"core:frequency": 868e6})
    described.tofile("rx.sigmf-meta")
    clean = sigmf.fromfile(correct("rx.sigmf-meta", "clean.sigmf-meta"))
    clean.validate()
    assert clean.get_global_field("core:hw") == "mine"
    assert clean.get_captures()[0]["core:frequency"] == 868e6
    both = np.load(correct("rx.sigmf-meta", "clean.npy"))
    np.testing.assert_array_equal(both, clean.read_samples().T)
    assert min(rejection_db(X, y) for y in both) > 60
    one = read(correct("rx", "one.cf32", channel=1))[0]
    np.testing.assert_allclose(one, both[1], atol=1e-5)
    for out, using in (("both.cf32", None), ("both.npy", measure("rx"))):
        with pytest.raises(ValueError, match="give --channel"):
            correct("rx", out, using=using)


def test_a_stored_measurement_corrects_what_could_not_show_the_mixer():
    x = channel(np.random.default_rng(0), 2**15, -0.4, 0.4)
    written("rx.npy", received(x) + 0.2 - 0.1j)
    stored = STORED / "measurement-1" / "mixer.json"
    y = np.load(correct("rx.npy", "clean.npy", using=stored))
    assert rejection_db(x, y) > 65 and abs(y.mean()) < 0.01
    with pytest.warns(ModelWarning, match="measured at a sample rate of 10000000 Hz"):
        correct("rx.npy", "clean.npy", using=stored, sample_rate=2e6)


def test_a_measurement_of_106858e_corrects_by_its_formula():
    old = json.loads((path := STORED / "106858e" / "mixer.json").read_text())
    z = Z[:100]
    y = np.load(correct(written("rx.npy", z + complex(*old["dc"])), "clean.npy", using=path))
    np.testing.assert_allclose(y, z + complex(*old["gamma_r"]) * z.conj(), atol=1e-6)


def test_the_input_is_never_overwritten():
    correct(written("rx.npy", Z), "rx.sigmf-meta")
    Path("link.cf32").symlink_to("rx.sigmf-data")
    before = Path("rx.sigmf-data").read_bytes()
    for source, out in (
        ("rx.npy", "rx.npy"),
        ("rx.npy", "new/../rx.npy"),
        ("rx", "link.cf32"),
        ("link.cf32", "rx.sigmf-meta"),
    ):
        with pytest.raises(ValueError, match="overwrite the input"):
            correct(source, out, overwrite=True)
    assert Path("rx.sigmf-data").read_bytes() == before
    for out, message in (("clean.bin", "does not tell a format"), ("clean.wav", "--sample-rate")):
        with pytest.raises(ValueError, match=message):
            correct("rx.npy", out)


@pytest.mark.parametrize("suffix", ["cs16", "npy", "wav", "sigmf-meta", "sigmf.gz"])
def test_another_file_is_replaced_only_when_asked(suffix, capsys):
    flags = "--out", f"clean.{suffix}", "--sample-rate", 1e6
    first, second = written("a.npy", Z[:4000]), written("b.npy", Z[4000:8000])
    assert cli(capsys, "correct", first, *flags)[0] == 0
    before = folder_contents()
    code, _, log = cli(capsys, "correct", second, *flags)
    assert code == 2 and "give --overwrite" in log and folder_contents() == before
    # An archive holds the time of its making, and so is never the same again.
    if suffix != "sigmf.gz":
        assert cli(capsys, "correct", first, *flags)[0] == 0
    assert cli(capsys, "correct", second, *flags, "--overwrite")[0] == 0
    assert np.corrcoef(read(f"clean.{suffix}")[0].real, Z[4000:8000].real)[0, 1] > 0.99


def test_no_half_of_a_sigmf_pair_is_written_beside_another_recordings_half():
    Path("clean.sigmf-meta").write_text("precious")
    written("rx.npy", Z[:4000])
    before = folder_contents()
    with pytest.raises(ValueError, match=r"clean\.sigmf-meta exists"):
        correct("rx.npy", "clean.sigmf-data")
    assert folder_contents() == before


@pytest.mark.parametrize("suffix", ["cf32", "wav", "sigmf-meta", "sigmf"])
def test_an_interrupted_run_leaves_no_half_file(suffix):
    def interrupt(name, share):
        if name == "Writing" and share:
            raise KeyboardInterrupt

    written("rx.npy", np.tile(Z, 2))
    with pytest.raises(KeyboardInterrupt):
        correct("rx.npy", f"clean.{suffix}", sample_rate=1e6, progress=interrupt)
    assert [path.name for path in Path().iterdir()] == ["rx.npy"]


BATCH = np.stack([[received(X), mixed(X, RX)], [0 * X, received(X, skew=-0.1)]])[:, None]


def test_the_wideband_layer_cancels_each_antennas_image_as_correct_does():
    y = ImageCanceller(wideband=True)(BATCH).numpy()[:, 0]
    assert min(rejection_db(X, each) for each in (*y[0], y[1, 1])) > 60 and not y[1, 0].any()
    ours = np.load(correct(written("rx.npy", BATCH[0, 0, 0]), "clean.npy"))
    assert np.std(y[0, 0] - ours) < 0.005 * np.std(ours)


@pytest.mark.slow
def test_the_wideband_layer_streams_compiles_and_is_saved():
    layer = ImageCanceller(wideband=True, stateful=True)
    pieces = np.split(BATCH.astype("complex64"), 8, axis=-1)
    layer.build(pieces[0].shape)
    compiled = in_graph(layer, jit_compile=True)
    y = np.concatenate([compiled(piece) for piece in pieces], axis=-1)[..., layer.stream_delay :]
    whole = ImageCanceller(wideband=True)
    expected = whole(BATCH).numpy()
    assert np.std(y - expected[..., : y.shape[-1]]) < 0.003 * np.std(y)
    gamma_r = layer.gamma_r(layer.state).numpy()[0, 1]
    assert gamma_r == pytest.approx(np.full(256, RX.gamma_r), abs=1e-3)
    samples = keras.Input(BATCH.shape[1:], dtype="complex64")
    keras.Model(samples, whole(samples)).save("model.keras")
    loaded = keras.saving.load_model("model.keras")
    np.testing.assert_allclose(loaded(BATCH.astype("complex64")), expected, atol=1e-3)


@pytest.mark.slow
def test_the_wideband_layers_gradient_matches_a_finite_difference():
    layer, z = ImageCanceller(wideband=True, precision="double"), BATCH[..., :4000]
    direction = complex_normal(np.random.default_rng(0), *z.shape) * (z != 0)

    def loss(step):
        y = layer(tensor(z) + ops.cast(step, "complex128") * tensor(direction))
        return ops.sum(ops.tanh(ops.real(y) / 5))

    step = keras.Variable(0.0, dtype="float64")
    slope = (loss(step + 1e-7) - loss(step + 0)) / 1e-7
    assert float(gradients(lambda: loss(step + 0), [step])[0]) == pytest.approx(
        float(slope), rel=1e-4
    )
