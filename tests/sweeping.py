"""For tests of the runner: a link that needs no compiling, and its counts."""

import numpy as np
from sionna.phy import config

from iqi_sionna.backend.tensors import normal
from iqi_sionna.simulation import sweep


def bpsk(batch_size, ebno_db, gain=1.0):
    bits = config.np_rng.integers(2, size=(batch_size, 4, 25))
    noise = normal(bits.shape, "float32").numpy() / np.sqrt(2 * 10 ** (float(ebno_db) / 10))
    return bits, gain * (2 * bits - 1) + noise > 0


def measure(out=None, link=bpsk, **options):
    return sweep({"bpsk": link}, out=out, **{"ebno_db": [0, 4], "batch_size": 16, **options})


def tallies(result):
    return [point.tally for point in result.points]
