"""Learn a pre-distorter with a Keras optimiser, from the gradient of the LLRs.

This loop is TensorFlow's. On PyTorch, call `loss.backward()` and step a `torch.optim` optimiser of
`link.parameters()`.
"""

import keras
import tensorflow as tf
from sionna.phy import config

from iqi_sionna import Imbalance
from iqi_sionna.layers import PreDistorter
from iqi_sionna.links import DifferentialLink

config.seed = 1
hardware = Imbalance.preset("severe")
predistorter = PreDistorter(trainable=True)
link = DifferentialLink(
    num_bits_per_symbol=3, tx_iqi=hardware, predistorter=predistorter, num_blocks=10, hard_out=False
)
STEPS = 120
optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(0.02, STEPS))


@tf.function(jit_compile=True)
def train_step() -> tf.Tensor:
    with tf.GradientTape() as tape:
        bits, llrs = link(16, snr_db=18.0)
        loss = tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(bits, llrs))
    optimizer.apply(tape.gradient(loss, link.trainable_weights), link.trainable_weights)
    return loss


for step in range(STEPS):
    loss = train_step()
    if step % 20 == 0:
        print(f"step {step:3}: loss {loss:.4f}, gamma_t {predistorter.gamma_t[0]:.4f}")

# Cancelling the image costs signal power too, so the best BER stops a little short of it.
learnt = predistorter.gamma_t[0]
print(f"Learnt {learnt:.4f}; the hardware has {hardware.gamma_t:.4f}")
assert abs(learnt / hardware.gamma_t - 1) < 0.15
