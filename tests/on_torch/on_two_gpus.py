"""Tests that need the stand-in for two GPUs. `test_citizen.py` runs them in a fresh process."""

import two_gpus

# isort: split
import numpy as np
import pytest
import torch
from sionna.phy import config

from iqi_sionna import layers, theory
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.simulation import Experiment, run, sweep

SYNC = {"cfo_hz": 9e3, "linewidth_hz": 50, "sync": "blind"}
LINKS = {
    "wl": (DifferentialLink, "wl", {"tx_spread": (0.1, 1), "domain": "time"}),
    "pb": (DifferentialLink, "pb", {"receiver_options": {"startup_blocks": 2}}),
    "rx-only": (DifferentialLink, "rx-only", {"constellation": "8psk", "hard_out": False}),
    "pair": (DifferentialLink, "pair", SYNC),
    "pair-smoother": (DifferentialLink, "pair-smoother", {"hard_out": False}),
    "genie": (DifferentialLink, "genie", {}),
    "coherent-ls": (CoherentLink, "coherent-ls", SYNC),
    "coherent-wl": (CoherentLink, "coherent-wl", {**SYNC, "tracking_pilots": 4}),
}


@pytest.fixture(autouse=True)
def first_card():
    config.device = "cuda:0"


@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
@pytest.mark.parametrize("name", LINKS)
def test_no_step_of_a_recursion_waits_for_the_device(name):
    def waits(blocks):
        make, receiver, options = LINKS[name]
        frame = {"num_blocks": blocks, "warmup_blocks": 3, "rx_iqi": "severe"}
        link = make(receiver, channel_model=make_channel("itu-va", 100), **frame, **options)
        link(2, snr_db=20.0)
        two_gpus.waits.clear()
        assert link(2, snr_db=20.0)[1].device.type == "cuda"
        return two_gpus.waits.copy()

    short, long = waits(18), waits(28)
    # The encoder's tree may have one more level.
    assert short and {line: n for line, n in (long - short).items() if n > 2} == {}


@pytest.mark.parametrize("device", ["cpu", "cuda:1"])
def test_a_predistorter_follows_its_input_off_kerass_device(device):
    x = layers.PreDistorter(0.75)(torch.full((1, 2), 1j, device=device))
    assert str(x.device) == device
    np.testing.assert_allclose(x.cpu(), 1.4j, rtol=1e-6)


def test_a_link_stays_on_the_cpu_that_sionna_was_given():
    config.device = "cpu"
    link = DifferentialLink("wl", num_blocks=9, predistorter=layers.PreDistorter(0.1), coderate=0.5)
    bits, bits_hat = link(2, ebno_db=60.0)
    assert bits_hat.device.type == "cpu" and torch.equal(bits, bits_hat)


def test_a_run_on_a_gpu_meets_theory():
    link = {"snr_db": 8, "blocks": 4, "warmup_blocks": 0}
    curves = [{"label": "plain"}, {"label": "fades", "sampling": "deep-fades"}]
    curves += [{"label": "coded", "coderate": 0.5, "snr_db": 40}]
    result = run(Experiment(link=link, curve=curves, stop={"frames": 1024}), batch_size=512)
    plain, fades, coded = (point.ber.value for point in result.points)
    assert result.device == "GPU (Card 0)" and coded == 0
    assert [plain, fades] == pytest.approx([theory.exact_ber(8, 2)] * 2, rel=0.07)


def test_a_folder_goes_on_with_the_same_frames_on_another_card(tmp_path):
    def swept(device, frames, out):
        config.device = device
        link = DifferentialLink(num_blocks=2, rx_impairments=lambda y: y + torch.randn_like(y) / 9)
        result = sweep(link, snr_db=5, frames=frames, batch_size=8, out=out)
        assert not result.warnings
        return result.device, result.points[0].bit_errors

    swept("cuda:0", 8, tmp_path)
    both = "GPU (Card 0), then GPU (Card 1)"
    assert swept("cuda:1", 16, tmp_path) == (both, swept("cuda:0", 16, None)[1])


def test_pytorchs_own_cache_counts_as_free_memory(monkeypatch):
    from iqi_sionna.backend.torch import devices

    def batch_size():
        devices._free_bytes.cache_clear()
        (point,) = sweep(DifferentialLink(num_blocks=20), snr_db=5, frames=1).points
        return point.batch_size

    monkeypatch.setitem(two_gpus.memory, "free", 4e7)
    first = batch_size()
    monkeypatch.setitem(two_gpus.memory, "free", 1e7)
    assert batch_size() == first // 4
    monkeypatch.setitem(two_gpus.memory, "kept", 3e7)
    assert batch_size() == first


@pytest.mark.filterwarnings("ignore::iqi_sionna.ModelWarning")
def test_training_data_estimates_and_a_known_channel_work_on_the_second_card():
    config.device = "cuda:1"
    frame = {"num_blocks": 9, "warmup_blocks": 0, "rx_iqi": "severe"}
    moving = {"channel_model": make_channel("tdl-d", 50, antenna_correlation=0.3)}
    link = DifferentialLink("rx-only", **frame, **moving)
    (y, _), bits = next(iter(link.training_data(2, ebno_db=(5, 9))))
    assert str(y.device) == str(bits.device) == "cuda:1"
    assert abs(link.track(2, snr_db=30).gamma_r[:, -1]) == pytest.approx(0.26, abs=0.05)
    bits, bits_hat = CoherentLink(num_blocks=2, cfo_hz=100, **moving)(2, snr_db=40.0)
    assert torch.equal(bits, bits_hat)
