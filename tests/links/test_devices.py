"""Links on other devices, and their place in Sionna's random stream."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.long
@pytest.mark.tensorflow
def test_links_run_on_two_logical_devices_and_under_mirrored_strategy():
    subprocess.run([sys.executable, Path(__file__).with_name("on_two_devices.py")], check=True)


def test_importing_the_package_keeps_tensorflow_from_taking_all_of_a_gpu(monkeypatch):
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH")
    program = "import os, iqi_sionna; assert os.environ['TF_FORCE_GPU_ALLOW_GROWTH'] == 'true'"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_receiver_runs_on_the_cpu_though_its_weights_are_on_another_device():
    subprocess.run([sys.executable, Path(__file__).with_name("weights_elsewhere.py")], check=True)
