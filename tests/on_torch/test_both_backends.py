"""Each layer gives TensorFlow's output, and a saved model opens on the other backend."""

import os
import subprocess
from pathlib import Path

import keras
import numpy as np
import pytest
from layer_cases import EXPORTED, GRID, assert_same, build, built, functional_model, inputs_of
from support import ROOT, measure_ber

from iqi_sionna.layers import RxIQI, WLCompensator
from iqi_sionna.links import DifferentialLink


@pytest.fixture(scope="module")
def stream():
    """A model whose weights are not those of its config: a changed mixer, and a running stream."""
    (y,), mixer = inputs_of("WLCompensator"), RxIQI("moderate")
    chain = [mixer, WLCompensator(GRID, stateful=True)]
    model = keras.Sequential([keras.Input(batch_shape=y.shape, dtype="complex64"), *chain])
    mixer.beta.assign([[0.1, -0.2]])
    model(y)
    return model


@pytest.fixture(scope="module")
def folder(tmp_path_factory, stream):
    folder = tmp_path_factory.mktemp("models")
    stream.save(folder / "stream.keras")
    link = DifferentialLink("wl", channel_model="itu-va", num_blocks=4, warmup_blocks=4)
    link.tx_iqi.beta.assign([[0.3, 0]])
    link.save(folder / "link-torch.keras")
    for name in EXPORTED:
        functional_model(build(name), inputs_of(name)).save(folder / f"{name}-torch.keras")
    variables = {
        "KERAS_BACKEND": "tensorflow",
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests"])),
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
    }
    script = Path(__file__).with_name("in_tensorflow.py")
    command = [os.environ["TENSORFLOW_PYTHON"], script, folder]
    subprocess.run(command, env=os.environ | variables, check=True)
    return folder


@pytest.mark.parametrize("name", EXPORTED)
def test_the_output_is_tensorflows_from_a_layer_and_from_its_file(folder, name):
    expected, inputs = [*np.load(folder / f"{name}.npz").values()], inputs_of(name)
    assert_same(built(name)(*inputs), expected)
    assert_same(keras.saving.load_model(folder / f"{name}-tensorflow.keras")(inputs), expected)


def test_weights_and_a_running_stream_cross_over(folder, stream):
    assert_same(stream(*inputs_of("WLCompensator")), np.load(folder / "stream.npy"))


def test_a_saved_link_crosses_over_and_back_and_has_one_ber(folder):
    link = keras.saving.load_model(folder / "link-tensorflow.keras")
    assert (link.receiver_name, link.tx_iqi.imbalance.beta) == ("wl", pytest.approx(0.3))
    ber = measure_ber(link, 9, frames=1024, batch_size=256)
    assert ber == pytest.approx(np.load(folder / "ber.npy"), rel=0.06)
