"""Links on other devices, and their place in Sionna's random stream."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sionna.phy import config

from iqi_sionna import DelayProfile
from iqi_sionna.backend.tensorflow.stream import reserve
from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink


@pytest.mark.long
def test_links_run_on_two_logical_devices_and_under_mirrored_strategy():
    subprocess.run([sys.executable, Path(__file__).with_name("on_two_devices.py")], check=True)


@pytest.mark.filterwarnings("ignore:the delay spread")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        (DelayProfile([0, 0], [0, -3], line_of_sight=0), {"precision": "double"}),
        ("tdl-e", {"antenna_correlation": 0.5}),
        pytest.param("cdl-d", {}, marks=pytest.mark.slow),
    ],
)
def test_a_link_reserves_exactly_the_numbers_that_it_draws(name, options):
    model = make_channel(name, 30, **options)
    link = DifferentialLink(channel_model=model, num_blocks=2, precision=model.precision)
    draw = link.pipeline.draw.run
    config.seed = 1
    direct = draw(3, None), config.tf_rng.state.numpy()
    config.seed = 1
    reserved = (
        draw(3, None, reserve(link.pipeline.draw.random_numbers(3))),
        config.tf_rng.state.numpy(),
    )
    np.testing.assert_array_equal(direct[1], reserved[1])
    for one, other in zip(direct[0], reserved[0], strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5)


def test_importing_the_package_keeps_tensorflow_from_taking_all_of_a_gpu(monkeypatch):
    monkeypatch.delenv("TF_FORCE_GPU_ALLOW_GROWTH")
    program = "import os, iqi_sionna; assert os.environ['TF_FORCE_GPU_ALLOW_GROWTH'] == 'true'"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.slow
def test_a_receiver_runs_on_the_cpu_though_its_weights_are_on_another_device():
    subprocess.run([sys.executable, Path(__file__).with_name("weights_elsewhere.py")], check=True)
