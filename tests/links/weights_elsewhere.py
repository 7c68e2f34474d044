"""Run by `test_devices.py`. A second logical CPU stands in for a GPU."""

import tensorflow as tf

(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)

from iqi_sionna.layers import DifferentialDetector  # noqa: E402
from iqi_sionna.links import DifferentialLink, make_resource_grid  # noqa: E402
from iqi_sionna.simulation import sweep  # noqa: E402

GRID = make_resource_grid(2, 12, cyclic_prefix_length=8)
DETECTOR = DifferentialDetector(GRID, hard_out=True)
with tf.device("/CPU:1"):
    threshold = tf.Variable(0.5)
assert threshold.device.endswith("CPU:1")
links = {
    "weights": DifferentialLink(lambda y: DETECTOR(y) - threshold, resource_grid=GRID),
    "plain": DifferentialLink(resource_grid=GRID),
}
there, here = sweep(links, snr_db=5, frames=32, batch_size=16, device="cpu").points
assert there.tally == here.tally and here.bit_errors
