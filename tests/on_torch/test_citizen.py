"""The layers and `sweep` among PyTorch's own tools: checkpoints, `torch.compile` and its modes."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import erfc
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import BinarySource

from iqi_sionna import Imbalance, layers
from iqi_sionna.channels import make_channel
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.simulation import sweep


@pytest.fixture(autouse=True)
def fresh_dynamo():
    torch.compiler.reset()


class Bpsk(torch.nn.Module):
    def __init__(self, *mixers):
        super().__init__()
        self.source, self.awgn, self.mixers = BinarySource(), AWGN(), torch.nn.Sequential(*mixers)

    def forward(self, batch_size, snr_db):
        bits = self.source([batch_size, 500])
        y = self.awgn(1 - 2 * bits + 0j, 10 ** (-snr_db / 10))
        return bits, (self.mixers(y).real < 0).float()


def with_predistorter(gamma_t):
    return DifferentialLink(num_blocks=2, predistorter=layers.PreDistorter(gamma_t, trainable=True))


@pytest.mark.parametrize("assign", [False, True])
def test_a_checkpoint_loads_into_another_instance(assign):
    learnt, fresh = with_predistorter(0.2j), with_predistorter(0)
    learnt.rx_iqi.imbalance = "severe"
    fresh.load_state_dict(copy.deepcopy(learnt.state_dict()), assign=assign)
    assert fresh.predistorter.gamma_t == pytest.approx([0.2j])
    assert fresh.rx_iqi.imbalance.irr_db == pytest.approx(11.62, abs=0.01)
    # An optimiser that is made now has to reach the same weight.
    (weight,) = (x for x in fresh.parameters() if x.requires_grad)
    weight.data.fill_(0.1)
    assert fresh.predistorter.gamma_t == pytest.approx([0.1 + 0.1j])


def test_the_mixers_keep_a_users_link_in_one_graph():
    mixers = layers.PreDistorter(0.1), layers.TxIQI("severe", trainable=True), layers.RxIQI()
    chain, x = torch.nn.Sequential(*mixers), torch.randn(2, 1, 2, 3, 8, dtype=torch.complex64)
    compiled = torch.compile(chain, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(x), chain(x))
    mixers[2].imbalance = Imbalance.from_irr(10)
    torch.testing.assert_close(compiled(x), chain(x))
    compiled(x).abs().sum().backward()
    assert mixers[1].beta.value.grad.abs().min() > 0


def test_a_compiled_link_stays_compiled_and_its_folder_goes_on(tmp_path):
    graphs_run = []

    def backend(graph, _):
        return lambda *inputs: graphs_run.append(graph) or graph(*inputs)

    link = torch.compile(Bpsk(layers.RxIQI()), backend=backend)
    for frames in (64, 192):
        (point,) = sweep(link, snr_db=2, frames=frames, batch_size=32, out=tmp_path).points
    assert point.ber.value == pytest.approx(erfc(10**0.1) / 2, rel=0.07)
    graphs_run.clear()
    link(32, torch.tensor(2.0))
    assert len(graphs_run) == 1


def test_a_ready_made_link_runs_within_a_compiled_function():
    link = DifferentialLink("wl", num_blocks=9, warmup_blocks=0)
    outputs = []
    for call in (link, torch.compile(lambda *x: link(*x), backend="eager")):
        config.seed = 1
        outputs.append(call(2, 5.0)[1])
    assert torch.equal(*outputs)


@pytest.mark.parametrize("has_autocast", [False, True])
def test_a_sweep_has_the_callers_autocast_and_no_gradients(has_autocast):
    seen = set()

    def link(batch_size, snr_db):
        product = torch.nn.functional.linear(torch.ones(1, 1), torch.ones(1, 1).requires_grad_())
        seen.add((product.dtype, product.requires_grad))
        return torch.zeros(batch_size, 5), torch.zeros(batch_size, 5)

    with torch.autocast("cpu", enabled=has_autocast):
        sweep(link, snr_db=0, frames=8)
    assert seen == {(torch.bfloat16 if has_autocast else torch.float32, False)}


@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_a_mode_leaves_a_ready_made_link_as_it_is(mode):
    moving = {"channel_model": make_channel("itu-va", 137), "hard_out": False}
    link = DifferentialLink("wl", num_blocks=11, warmup_blocks=0, rx_impairments=[], **moving)
    config.seed = 1
    with mode():
        within = link(3, 20.0)[1]
    config.seed = 1
    assert torch.equal(within, link(3, 20.0)[1])


def test_a_stream_that_began_in_inference_mode_goes_on_outside():
    y = torch.randn(2, 1, 1, 24, 64, dtype=torch.complex64)
    grid = make_resource_grid(6)
    layer = layers.WLCompensator(grid, stateful=True)
    with torch.inference_mode():
        first = layer(y[..., :12, :])
    pieces = torch.cat([first, layer(y[..., 12:, :])], 3)
    torch.testing.assert_close(pieces, layers.WLCompensator(grid)(y), atol=1e-3, rtol=0)


def test_a_link_that_picks_its_part_by_the_snr_is_compared_at_each(tmp_path):
    def version(at_20_db):
        def link(batch_size, snr_db):
            share = {10: 0.3, 20: at_20_db}.get(int(snr_db), 0.4)
            return torch.zeros(batch_size, 99), (torch.rand(batch_size, 99) < share).float()

        return link

    sweep(version(0.2), snr_db=[10, 20], frames=20, out=tmp_path)
    with pytest.raises(ValueError, match="has changed"):
        sweep(version(0.1), snr_db=[10, 20], frames=40, out=tmp_path)


@pytest.mark.parametrize(("name", "nanoseconds"), [("uma", 293), ("umi", 78.5)])
def test_the_urban_channels_have_the_delay_spreads_of_sionna_1(name, nanoseconds):
    config.seed = 1
    a, tau = (x.numpy() for x in make_channel(name)(2000, 1, 1e4))
    powers, delays = np.sum(abs(a) ** 2, (1, 2, 3, 4, 6)), tau[:, 0, 0] * 1e9
    mean = np.average(delays, 1, powers, keepdims=True)
    spreads = np.average((delays - mean) ** 2, 1, powers) ** 0.5
    assert np.median(spreads) == pytest.approx(nanoseconds, rel=0.1)


def test_on_a_stand_in_for_two_gpus():
    folder = Path(__file__).parent
    call = [sys.executable, "-m", "pytest", "-q", "-p", "two_gpus", folder / "on_two_gpus.py"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    environment.pop("PYTEST_XDIST_WORKER", None)
    done = subprocess.run(call, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]


def test_a_module_as_a_receiver_is_the_links_and_runs_as_in_inference():
    grid = make_resource_grid(3)

    class Receiver(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.detector, self.dropout = layers.DifferentialDetector(grid), torch.nn.Dropout(0.9)
            self.gain = torch.nn.Parameter(torch.ones(()))

        def forward(self, y, no):
            return self.gain * self.dropout(self.detector(y, no))

    receiver = Receiver()
    link = DifferentialLink(receiver, resource_grid=grid, channel_model="awgn", hard_out=False)
    bits, llrs = link(4, snr_db=30.0)
    assert torch.equal(bits > 0, llrs > 0) and receiver.dropout.training
    (weight,) = (x for x in link.parameters() if x.requires_grad)
    llrs.abs().sum().backward()
    assert weight is receiver.gain and weight.grad.item() == pytest.approx(llrs.abs().sum().item())
