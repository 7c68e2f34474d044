"""A seed keeps its counts, and a link its digest, for as long as `COUNTS_VERSION` stays.

A folder of this version is extended, so other counts would mix with its own. After raising the
version, renew both backends' files with `python tests/test_counts.py`.
"""

import json
from pathlib import Path

import pytest

from iqi_sionna.backend import backend_name
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import Experiment, run, sweep
from iqi_sionna.simulation.results.result import COUNTS_VERSION

FILE = Path(__file__).with_name(f"counts-{backend_name()}.json")
FRAME = {"blocks": 12, "warmup_blocks": 12, "fft_size": 16, "cyclic_prefix": 8, "snr_db": 9}
MOVING = {"channel": "itu-pa", "speed_kmh": 120, "tx_iqi": "severe", "rx_spread": "0.5,2"}
RECEIVERS = "differential", "wl", "rx-only", "pair", "pair-smoother", "genie", "coherent"
CURVES = {
    **{name: {"receiver": name} for name in RECEIVERS},
    "pb": {"receiver": "pb", "startup_blocks": 6},
    "coded": {"receiver": "coherent-wl", "modulation": "16qam", "coderate": 0.75},
    "deep fades": {"receiver": "coherent-ls", "sampling": "deep-fades"},
    "sync": {"sync": "blind", "cfo_hz": 9000, "linewidth_hz": 50, "dc_offset_db": -20},
    "tdl": {"channel": "tdl-c"},
    "frequency": {"domain": "frequency"},
    "time": {"domain": "time"},
}


def counts():
    curves = [{"label": label, **MOVING, **curve} for label, curve in CURVES.items()]
    points = run(Experiment(link=FRAME, curve=curves, stop={"frames": 300}, seed=7)).points
    link = DifferentialLink(
        resource_grid=make_resource_grid(3, 16, cyclic_prefix_length=8), rx_iqi="severe"
    )
    (swept,) = sweep(link, snr_db=9, frames=300, seed=7).points
    by_label = {x.label: [x.batch_size, x.bit_errors] for x in (*points, swept)}
    return {"version": COUNTS_VERSION, "digest": swept.settings["link"], "counts": by_label}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
def test_a_seed_keeps_its_counts():
    held, found = json.loads(FILE.read_text()), counts()
    assert (found["version"], found["digest"]) == (held["version"], held["digest"])
    # Another processor may round a few decisions differently; another stream would differ more.
    assert found["counts"] == {k: pytest.approx(x, rel=1e-3) for k, x in held["counts"].items()}


if __name__ == "__main__":
    FILE.write_text(json.dumps(counts(), indent=1) + "\n")
