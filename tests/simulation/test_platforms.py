"""What differs between the machines, containers and working folders that a run meets."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from sweeping import measure

from iqi_sionna.backend.devices import num_cores
from iqi_sionna.simulation import load_result
from iqi_sionna.simulation.counting import memory

COMMAND = [Path(sys.executable).with_name("iqi-sionna"), "ber", "--receiver", "differential"]
COMMAND += [
    "--blocks",
    "2",
    "--warmup-blocks",
    "0",
    "--frames",
    "4",
    "--snr-db",
    "10",
    "--out",
    "out",
]


@pytest.mark.long
def test_the_command_minds_neither_a_signal_py_nor_kerass_backend_nor_a_backslash(tmp_path):
    (tmp_path / "signal.py").write_text("open('ran', 'w')\n")
    cache = tmp_path / 'a\\b "c"'
    environment = {**os.environ, "KERAS_BACKEND": "jax", "IQI_SIONNA_CACHE": str(cache)}
    done = subprocess.run(COMMAND, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"signal.py", "out", cache.name}
    assert list(cache.glob("xla-*/xla_compile_cache__*"))


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_program_with_keras_on_another_backend_is_told_what_to_set():
    program = (
        "import keras.backend; keras.backend.backend = lambda: 'jax'; import iqi_sionna.layers"
    )
    environment = {**os.environ, "KERAS_BACKEND": "tensorflow"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert b"set KERAS_BACKEND=tensorflow" in done.stderr


@pytest.mark.parametrize("name", [".ber.csv.part", ".run.json.part", "ber.png", ".lock"])
def test_a_link_left_in_the_folder_is_not_written_through(tmp_path, name):
    measure(tmp_path / "out", frames=16)
    (notes := tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "out" / name).unlink(missing_ok=True)
    (tmp_path / "out" / name).symlink_to(notes)
    if name == ".lock":
        with pytest.raises(ValueError, match="cannot use"):
            measure(tmp_path / "out", frames=32)
    else:
        assert measure(tmp_path / "out", frames=32).points == load_result(tmp_path / "out").points
    assert notes.read_text() == "mine"


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "max"}, float("inf")),
        ("0::/", {"memory.max": "1500000000"}, 1.5e9),
        ("0::/job/step", {"job/memory.max": "3000000000", "job/step/memory.max": "max"}, 3e9),
        ("4:cpu,cpuacct:/a\n3:memory:/docker/a", {"memory/memory.limit_in_bytes": "2000"}, 2000),
    ],
)
def test_the_memory_of_a_container_or_a_job_is_found(tmp_path, groups, files, limit):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.container_bytes(tmp_path) == limit
    assert memory.container_bytes(tmp_path / "no linux") == float("inf")


def test_workers_share_what_a_container_has(monkeypatch):
    monkeypatch.setattr(memory, "container_bytes", lambda: 3e9)
    monkeypatch.setattr("loky.backend.context._cpu_count_cgroup", lambda _: 1)
    assert num_cores() == 1
    assert memory.worker_budget(2, 1e8, workers=1) == (2, 1e8, 1)
    with pytest.warns(RuntimeWarning, match="each of 2 workers 1.50 GB"):
        assert memory.worker_budget(2, 1e8, workers=2).memory_gb == 1.5
