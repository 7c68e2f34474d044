"""The links behind the files in `stored/1bd7084`. They use only what is public."""

import numpy as np
import tensorflow as tf
from sionna.phy import config
from stored_links import DETECTOR, GRID, jitter
from support import STORED

from iqi_sionna import Imbalance
from iqi_sionna.channels import TappedDelayLine
from iqi_sionna.layers.core import Impairment, serializable
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid

RIPPLED = STORED / "1bd7084" / "counts" / "rippled.json"


@serializable
class StoredLimiter(Impairment):
    def distort(self, x):
        return x / tf.cast(tf.maximum(tf.abs(x), 1.0), x.dtype)


class Subclassed(TappedDelayLine):
    pass


def in_numpy(batch_size, ebno_db):
    bits = config.np_rng.integers(2, size=(batch_size, 50))
    noise = config.np_rng.normal(size=bits.shape) / np.sqrt(2 * 10 ** (float(ebno_db) / 10))
    return bits, 2 * bits - 1 + noise > 0


def measured_link():
    return CoherentLink(rx_iqi=Imbalance.from_measurement(RIPPLED), resource_grid=GRID)


def limited_link(**arguments):
    return DifferentialLink(tx_impairments=[StoredLimiter()], resource_grid=GRID, **arguments)


ARGUMENTS = {"ebno_db": [4, 10], "frames": 40, "batch_size": 16}
# The links of each folder under `sweeps`.
SWEEPS = {
    "kept": lambda: {
        "impairment": DifferentialLink(resource_grid=GRID, tx_impairments=[jitter]),
        "channel": DifferentialLink(resource_grid=GRID, channel_model=Subclassed("epa", 100)),
        "receiver": DifferentialLink(lambda y, no: DETECTOR(y, no), resource_grid=GRID),
        "function": in_numpy,
        "pb": DifferentialLink(
            "pb",
            resource_grid=make_resource_grid(705, 8, cyclic_prefix_length=8),
            receiver_options={"startup_blocks": 100},
            rx_iqi="severe",
            cfo_hz=0,
        ),
    },
    "revised": lambda: {"measured": measured_link(), "limited": limited_link()},
}
