"""Train a small neural receiver with `fit`, and sweep it against `wl` and `pair`.

It sees two blocks of a mirror pair, and is trained for this very imbalance. That takes it well past
the plain detector, but at high SNR it loses to the blind receivers, which track the channel.
"""

from typing import Any

import numpy as np
from sionna.phy import config

from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation import rows, sweep

# isort: split
# Keras comes after our layers or links, which choose its backend.
import keras
from keras import ops

config.seed = 1
keras.utils.set_random_seed(1)
hardware = {"tx_iqi": "severe", "rx_iqi": "severe"}
short = DifferentialLink(num_blocks=2, warmup_blocks=1, **hardware)
active = np.asarray(short.resource_grid.effective_subcarrier_ind)


class PairFeatures(keras.layers.Layer):
    """Each `X_(k-1)^H Y_k` of a subcarrier and its image: `[batch, block, subcarrier, 18]`."""

    def call(self, y: Any, no: Any) -> Any:
        own = ops.take(y[:, 0, 0], active, axis=-1)
        both = [(x[:, 0::2], x[:, 1::2]) for x in (own, ops.conj(ops.flip(own, -1)))]
        products = []
        for a, b in both:
            for c, d in both:
                a_h, b_old, c_new, d_new = ops.conj(a[:, :-1]), b[:, :-1], c[:, 1:], d[:, 1:]
                products.append(a_h * c_new + b_old * ops.conj(d_new))
                products.append(a_h * d_new - b_old * ops.conj(c_new))
        powers = ops.stack([abs(a[:, 1:]) ** 2 + abs(b[:, 1:]) ** 2 for a, b in both], -1)
        total = ops.sum(powers, -1, keepdims=True) + no[:, None, None, None]
        scaled = ops.stack(products, -1) / ops.cast(ops.sqrt(total * powers[..., :1]), y.dtype)
        snr = ops.log1p(powers / no[:, None, None, None]) / 5
        return ops.concatenate([ops.real(scaled), ops.imag(scaled), snr], -1)


y, no = keras.Input([1, 1, None, 64], dtype="complex64"), keras.Input([])
x = PairFeatures()(y, no)
for units, activation in ((48, "relu"), (48, "relu"), (4, None)):
    x = keras.layers.Dense(units, activation)(x)
# LLRs come in the order block, entry, subcarrier, bit.
x = keras.layers.Permute([1, 3, 2, 4])(keras.layers.Reshape([-1, len(active), 2, 2])(x))
model = keras.Model([y, no], keras.layers.Reshape([-1])(x))

schedule = keras.optimizers.schedules.CosineDecay(0.02, 1500)
model.compile(keras.optimizers.Adam(schedule), keras.losses.BinaryCrossentropy(from_logits=True))
model.fit(short.training_data(16, snr_db=(8, 30)), steps_per_epoch=1500, verbose=2)

receivers = {"differential": "differential", "neural": model, "wl": "wl", "pair": "pair"}
links = {
    label: DifferentialLink(receiver, num_blocks=20, warmup_blocks=100, **hardware)
    for label, receiver in receivers.items()
}
result = sweep(links, snr_db="10:5:25", frames=120, out="results/neural-receiver")

for row in rows(result):
    print(f"{row['label']:13} {row['snr_db']:4.0f} dB   BER {row['ber']:.1e}")
plain, neural, wl, pair = (result.curve(label)[-1].ber.value for label in links)
assert pair < wl < neural < plain / 5
