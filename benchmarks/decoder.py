"""`LDPCDecoder` against Sionna's default decoder under XLA, at the waterfall and above it."""

from functools import partial

import numpy as np
import tensorflow as tf
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from timing import Case, rates

from iqi_sionna.layers import LDPCDecoder

# `k`, `n`, and the SNR in dB at which about a tenth of the codewords fail.
CODES = (64, 128, 2.2), (512, 1024, 1.4), (948, 1024, 7.4), (4096, 8192, 1.1)
BITS = 2**18

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for k, n, waterfall_db in CODES:
        encoder = LDPC5GEncoder(k, n)
        bits = rng.integers(2, size=(BITS // n, k)).astype("float32")
        signs, noise = 2 * encoder(bits).numpy() - 1, rng.normal(size=(len(bits), n))
        decoders = {
            "ours": LDPCDecoder(encoder),
            "Sionna's": tf.function(LDPC5GDecoder(encoder), jit_compile=True),
        }
        for snr_db in (waterfall_db, waterfall_db + 3):
            snr = 10 ** (snr_db / 10)
            llrs = tf.constant(2 * snr * (signs + noise / snr**0.5), tf.float32)
            cases = {name: Case(partial(each, llrs), BITS) for name, each in decoders.items()}
            ours, theirs = rates(cases, rounds=3).values()
            blers = [np.any(case.call() != bits, axis=1).mean() for case in cases.values()]
            print(
                f"k {k}, n {n}, {snr_db:.1f} dB: {np.median(ours):.0f} million code bits a second, "
                f"{np.median(ours / theirs):.0f} times as fast; BLERs {np.round(blers, 2)}"
            )
