"""Sends a burst through GNU Radio's own blocks. Run it with the Python that has GNU Radio.

Usage: flowgraph.py SENT.sigmf-data OUT.cf32 CYCLES_PER_SAMPLE PPM SNR_DB DOPPLER_PER_SAMPLE SEED
"""

import sys

import numpy as np
from gnuradio import blocks, channels, gr

TX_MIXER, RX_MIXER = (2.0, 15.0), (-2.2, 14.0)
DELAYS, GAINS = [2.0, 3.4, 5.1, 9.0], [1.0, 0.8, 0.6, 0.3]


def through(samples, *chain):
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(samples.tolist()), *chain, sink)
    graph.run()
    return np.array(sink.data())


def main(sent, out, cycles, ppm, snr_db, doppler, seed):
    antennas = np.fromfile(sent, "<c8").reshape(-1, 2).T
    faded = [
        through(
            np.pad(x, (30_000, 10_000)),
            channels.iqbal_gen(*TX_MIXER, 0),
            channels.selective_fading_model(
                8, doppler, False, 0, seed + 100 * i, DELAYS, GAINS, 16
            ),
        )
        for i, x in enumerate(antennas)
    ]
    signal = sum(x[: min(map(len, faded))] for x in faded)
    deviation = np.sqrt(np.mean(np.abs(signal[30_000:-10_000]) ** 2)) * 10 ** (-snr_db / 20)
    medium = channels.channel_model(deviation, cycles, 1 + ppm * 1e-6, [1.0], seed)
    through(signal, medium, channels.iqbal_gen(*RX_MIXER, 1)).astype("<c8").tofile(out)
    # The RX mixer's IRR, from the block itself.
    of_one, of_j = through(np.array([1, 1j]), channels.iqbal_gen(*RX_MIXER, 1))
    print(20 * np.log10(abs(of_one - 1j * of_j) / abs(of_one + 1j * of_j)))


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(float, sys.argv[3:7]), int(sys.argv[7]))
