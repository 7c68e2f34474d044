"""Run by `test_devices.py`, as logical devices must be set up before TensorFlow is first used."""

import numpy as np
import pytest
import tensorflow as tf

(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)

from sionna.phy import config  # noqa: E402

from iqi_sionna import theory  # noqa: E402
from iqi_sionna.channels import make_channel  # noqa: E402
from iqi_sionna.layers import PreDistorter  # noqa: E402
from iqi_sionna.links import DifferentialLink  # noqa: E402
from iqi_sionna.simulation import Experiment, run, sweep  # noqa: E402

strategy = tf.distribute.MirroredStrategy(["/CPU:0", "/CPU:1"])


def check_replicas(link):
    """As `sim_ber(distribute=...)` runs a link, and eagerly."""
    traced = tf.function(lambda size, level: strategy.run(link, args=(size, level)))
    calls = [traced(tf.constant(1000), tf.constant(10.0)) for _ in range(2)]
    calls.append(strategy.run(link, args=(1000, 10.0)))
    assert [x.device[-5:] for x in calls[2][0].values] == ["CPU:0", "CPU:1"]
    bits, bits_hat = (np.concatenate([strategy.gather(c[i], 0) for c in calls]) for i in (0, 1))
    assert len(np.unique(bits, axis=0)) == 6000
    exact = theory.exact_ber(-10 * np.log10(link.ebno_to_no(10.0)), 2)
    assert np.mean(bits != bits_hat) == pytest.approx(exact, rel=0.05)


# The generator and the link's weights live on the second device; `device="cpu"` is the first.
with tf.device("/CPU:1"):
    config.seed = 1
    link = DifferentialLink(num_blocks=2)
    soft = DifferentialLink(
        num_blocks=2,
        channel_model=make_channel("tdl-a", 50),
        predistorter=PreDistorter(trainable=True),
        hard_out=False,
    )
outputs = []
for device in ("/CPU:1", "/CPU:0"):
    config.seed = 1
    with tf.device(device), tf.GradientTape() as tape:
        bits, bits_hat = link(5, 10.0)
        loss = tf.reduce_sum(tf.tanh(soft(2, 10.0)[1]))
    assert bits.device.endswith(device[1:])
    outputs.append([bits, bits_hat, *tape.gradient(loss, soft.trainable_weights)])
for there, here in zip(*outputs, strict=True):
    np.testing.assert_allclose(there, here, rtol=1e-5)

short = {"snr_db": 9, "blocks": 2, "warmup_blocks": 0}
for result in (
    run(Experiment(link=short, stop={"frames": 2000}), device="cpu"),
    sweep(link, snr_db=9, frames=2000, device="cpu"),
):
    assert result.points[0].ber.value == pytest.approx(theory.exact_ber(9, 2), rel=0.05)

check_replicas(link)
with pytest.raises(ValueError, match="Leave out graph_mode='xla'"):
    tf.function(lambda: strategy.run(tf.function(link, jit_compile=True), args=(2, 10.0)))()

config._tf_rng = None
with strategy.scope():
    config.seed = 2
    mirrored = DifferentialLink(num_blocks=2)
check_replicas(mirrored)
assert mirrored(3, 10.0)[0].shape[0] == 3
