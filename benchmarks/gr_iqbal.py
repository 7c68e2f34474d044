"""GNU Radio's gr-iqbal on a cf32 file, for `correction.py`: IN OUT PERIOD PASSES.

It runs in the Python that has GNU Radio, and prints the seconds and CPU seconds of its flowgraph.
"""

import sys
import time

from gnuradio import blocks, gr, iqbalance

source, out, period, passes = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
optimiser, fixer = iqbalance.optimize_c(period), iqbalance.fix_cc()
start, cpu = time.perf_counter(), time.process_time()
# Each pass starts from the last one's estimate, and writes over its output.
for _ in range(passes):
    graph, sink = gr.top_block(), blocks.file_sink(gr.sizeof_gr_complex, out)
    samples = blocks.file_source(gr.sizeof_gr_complex, source)
    graph.connect(samples, optimiser)
    graph.connect(samples, fixer, sink)
    graph.run()
    graph.disconnect_all()
    sink.close()
    fixer.set_mag(optimiser.mag())
    fixer.set_phase(optimiser.phase())
print(time.perf_counter() - start, time.process_time() - cpu)
