"""Run by the environment that has TensorFlow: `python in_tensorflow.py FOLDER`.

For each layer it runs the model that PyTorch saved there, and saves its own with those outputs.
"""

import sys
from pathlib import Path

import keras
import numpy as np
from layer_cases import EXPORTED, build, functional_model, inputs_of

assert keras.backend.backend() == "tensorflow"
for name in EXPORTED:
    stem, inputs = Path(sys.argv[1], name), inputs_of(name)
    outputs = keras.saving.load_model(f"{stem}-torch.keras")(inputs)
    np.savez(f"{stem}.npz", *keras.tree.flatten(outputs))
    functional_model(build(name), inputs).save(f"{stem}-tensorflow.keras")

stateful = keras.saving.load_model(Path(sys.argv[1], "stream.keras"))
np.save(Path(sys.argv[1], "stream.npy"), stateful(inputs_of("WLCompensator")[0]))
