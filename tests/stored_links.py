"""The links and calls behind the files in `stored/106858e`. They use only what is public."""

import keras
import numpy as np
import tensorflow as tf
from sionna.phy import config

from iqi_sionna import Imbalance
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import DifferentialDetector, PreDistorter, RxIQI, TxIQI
from iqi_sionna.links import CoherentLink, DifferentialLink, make_resource_grid

GRID = make_resource_grid(5, 16, cyclic_prefix_length=8)
DETECTOR = DifferentialDetector(GRID)
SKEWED = Imbalance.preset("moderate").with_filters([1, 0.1], skew=0.1)


def dithered(y, no):
    return DETECTOR(y, no) + config.tf_rng.normal([tf.shape(y)[0], 224])


def jitter(y):
    return y * tf.exp(tf.complex(0.0, config.tf_rng.normal(tf.shape(y), stddev=0.1)))


# For each folder under `sweeps`: its links, and the arguments of `sweep`.
SWEEPS = {
    "in-pieces": (
        lambda: {
            "wl": DifferentialLink("wl", rx_iqi="severe", warmup_blocks=60, num_blocks=30),
            "plain": DifferentialLink(rx_iqi="severe", warmup_blocks=60, num_blocks=30),
            "soft": DifferentialLink(warmup_blocks=60, num_blocks=30, hard_out=False),
        },
        {"snr_db": [8, 16], "frames": 150, "batch_size": 61},
    ),
    "default-batch": (
        lambda: {
            "time": CoherentLink(
                "coherent-ls", num_blocks=12, cfo_hz=500, linewidth_hz=20, tx_iqi=SKEWED
            ),
            "tdl": CoherentLink(channel_model=make_channel("tdl-b", 30), resource_grid=GRID),
        },
        {"ebno_db": [4, 10], "frames": 300},
    ),
    "custom": (
        lambda: {
            "random receiver": DifferentialLink(dithered, resource_grid=GRID),
            "random impairment": DifferentialLink(resource_grid=GRID, rx_impairments=[jitter]),
        },
        {"snr_db": [4, 10], "frames": 700, "batch_size": 300},
    ),
    "deep-fades": (
        lambda: {"plain": DifferentialLink(resource_grid=GRID, tx_iqi="moderate")},
        {"snr_db": [20, 40], "frames": 400, "batch_size": 300, "sampling": "deep-fades"},
    ),
}


def link_with_weights():
    """Weights in every place that a link has, with two layers of one class in several."""
    y, no = keras.Input((1, 1, 10, 16), dtype="complex64"), keras.Input(())
    receiver = keras.Model([y, no], keras.layers.Dense(224)(DifferentialDetector(GRID)(y, no)))
    link = DifferentialLink(
        receiver,
        resource_grid=GRID,
        predistorter=PreDistorter(),
        tx_iqi=SKEWED,
        rx_iqi=RxIQI("severe", trainable=True),
        tx_impairments=[TxIQI(), PreDistorter()],
        rx_impairments=[RxIQI(), RxIQI()],
        channel_model=make_channel("epa", 50),
        hard_out=False,
    )
    rng = np.random.default_rng(0)
    link.set_weights([x + 0.03 * rng.normal(size=x.shape) for x in link.get_weights()])
    return link


def link_with_sync():
    return CoherentLink(
        "coherent-ls",
        constellation="16qam",
        resource_grid=make_resource_grid(13, 16, cyclic_prefix_length=8),
        receiver_options={"pilot_spacing": 4},
        rx_iqi="moderate",
        coderate=0.5,
        cfo_hz=3000,
        timing_offset=3,
        dc_offset_db=-20,
        sync="blind",
    )


def call(link):
    config.seed = 5
    return np.stack([x.numpy() for x in link(3, ebno_db=12.0)])


def training_batch():
    config.seed = 5
    link = DifferentialLink(resource_grid=GRID, tx_iqi="severe", rx_impairments=[jitter])
    (y, no), bits = next(iter(link.training_data(2, ebno_db=(5, 15))))
    return {"y": y.numpy(), "no": no.numpy(), "bits": bits.numpy()}


def tracked():
    config.seed = 5
    link = DifferentialLink("rx-only", resource_grid=GRID, rx_iqi="severe", warmup_blocks=0)
    return link.track(2, snr_db=20).gamma_r
