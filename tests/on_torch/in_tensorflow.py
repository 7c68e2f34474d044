"""Run by the environment that has TensorFlow: `python in_tensorflow.py FOLDER`.

For each layer it runs the model that PyTorch saved there, and saves its own with those outputs. It
opens a link too, and saves it again with its BER.
"""

import sys
from pathlib import Path

import keras
import numpy as np
from layer_cases import EXPORTED, build, functional_model, inputs_of
from support import measure_ber

import iqi_sionna.links  # noqa: F401 (it registers their names)

assert keras.backend.backend() == "tensorflow"
for name in EXPORTED:
    stem, inputs = Path(sys.argv[1], name), inputs_of(name)
    outputs = keras.saving.load_model(f"{stem}-torch.keras")(inputs)
    np.savez(f"{stem}.npz", *keras.tree.flatten(outputs))
    functional_model(build(name), inputs).save(f"{stem}-tensorflow.keras")

stateful = keras.saving.load_model(Path(sys.argv[1], "stream.keras"))
np.save(Path(sys.argv[1], "stream.npy"), stateful(inputs_of("WLCompensator")[0]))

link = keras.saving.load_model(Path(sys.argv[1], "link-torch.keras"))
link.save(Path(sys.argv[1], "link-tensorflow.keras"))
np.save(Path(sys.argv[1], "ber.npy"), measure_ber(link, 9, frames=1024, batch_size=256))
