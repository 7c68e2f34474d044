"""A burst through GNU Radio's fading, offset, clock and imbalance blocks: `make test-gnuradio`."""

import os
import subprocess
from pathlib import Path

import pytest

from iqi_sionna.recordings import receive, transmit

PYTHON = os.environ.get("GNURADIO_PYTHON", "/usr/bin/python3")


@pytest.mark.gnuradio
@pytest.mark.parametrize(
    ("ppm", "doppler_hz", "seed"), [(20, 5, 1), (-20, 100, 2), (40, 463, 3), (20, 100, 4)]
)
def test_pair_receives_what_gnu_radio_has_impaired(tmp_path, ppm, doppler_hz, seed):
    meta = transmit(tmp_path / "tx", fft_size=128, guard_carriers=12, blocks=1000, seed=3)
    files = meta.with_suffix(".sigmf-data"), tmp_path / "rx.cf32"
    arguments = *files, 1.3 / 128, ppm, 20, doppler_hz / 1e7, seed
    flowgraph = Path(__file__).with_name("flowgraph.py")
    irr_db = float(subprocess.check_output([PYTHON, flowgraph, *map(str, arguments)]).split()[-1])
    report = receive(files[1], meta, "pair", tmp_path)
    print(f"true IRR {irr_db:.2f}", report)
    assert report["ber"] < 1e-3 and report["bits"] == 900 * 408 and not report["warnings"]
    assert report["cfo_hz"] / 78_125 == pytest.approx(1.3, abs=0.01)
    assert report["rx_irr_db"] == pytest.approx(irr_db, abs=0.5) and 14 < irr_db < 16
