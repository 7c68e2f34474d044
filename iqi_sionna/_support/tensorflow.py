"""Loading TensorFlow quietly."""

import os
import sys
import tempfile
from importlib import import_module
from typing import Any

# The layers need it, whichever backend a user prefers elsewhere. Keras reads it as it loads.
KERAS_ON_TENSORFLOW = {"KERAS_BACKEND": "tensorflow"}
# TensorFlow opens every GPU that it sees, which fails on a full or an exclusive one.
NO_GPU = {"CUDA_VISIBLE_DEVICES": "-1"}


def share_gpu_memory() -> None:
    """Otherwise TensorFlow takes all of a GPU's memory. It reads this when it first uses one."""
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")


def load_tensorflow() -> Any:
    """The module, without the lines that it writes past its own log level as it loads."""
    share_gpu_memory()
    if "keras" not in sys.modules:
        os.environ.update(KERAS_ON_TENSORFLOW)
    if (
        "tensorflow" in sys.modules
        or sys.stderr is None
        or os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "0"
    ):
        return import_module("tensorflow")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as muted:
        os.dup2(muted.fileno(), 2)
        try:
            tf = import_module("tensorflow")
            tf.config.list_physical_devices()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
    tf.get_logger().setLevel("ERROR")
    return tf
