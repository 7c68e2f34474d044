"""Recording, replaying and compiling on PyTorch, none of which may change a value."""

import gc
from collections import deque

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sionna.phy import config
from support import SEVERE

from iqi_sionna import ModelWarning
from iqi_sionna.backend.tensors import constant, scan
from iqi_sionna.backend.torch import elementary, kernels, replays
from iqi_sionna.channels import make_channel
from iqi_sionna.links import CoherentLink, DifferentialLink
from iqi_sionna.simulation import sweep


@pytest.fixture
def compilations(monkeypatch, tmp_path):
    """Tells of each stretch that gets its code whether that was on the disk."""
    found, load_or_compile = [], kernels._load_or_compile

    def spy(module, inputs, file):
        found.append(file.exists())
        return load_or_compile(module, inputs, file)

    monkeypatch.setattr(kernels, "_load_or_compile", spy)
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    return found


def by_hand(step, state, inputs):
    outputs = []
    for x in inputs:
        state, output = step(state, x)
        outputs.append(output)
    return state, torch.stack(outputs)


def leaky(gain):
    return lambda total, x: (gain * total + x * constant([1, -2], "float32"), total.flip(0))


@given(st.integers(1, 20), st.floats(-1, 1), st.booleans())
def test_a_scan_is_its_loop_whatever_its_step_captures(length, gain, is_tensor):
    step, x = leaky(torch.tensor(gain) if is_tensor else gain), torch.randn(2, length).T
    torch.testing.assert_close(scan(step, x[0], x), by_hand(step, x[0], x), rtol=0, atol=0)


def counting(count):
    return lambda total, x: (total + count.add_(1), total)


UNUSUAL_STEPS = {
    "a branch on a value": lambda: lambda t, x: (t + x if x[0] > 0 else t - 1, t),
    "NumPy": lambda: lambda t, x: (t + torch.tensor(np.cumsum(x.numpy())), t),
    "a list": lambda: lambda t, x: (t + max(x.tolist()), t),
    "a mask": lambda: lambda t, x: (t + x[x > 0].sum(), t),
    "a draw": lambda: lambda t, x: (t + torch.randn(2), t),
    "a state outside": lambda: counting(torch.zeros(())),
    "a change in place": lambda: lambda t, x: ((t * 2).add_(x), t),
    "a state that grows": lambda: lambda t, x: (torch.cat([t, x]), t.sum()),
}


@pytest.mark.parametrize("name", UNUSUAL_STEPS)
def test_a_step_that_cannot_be_replayed_runs_as_it_is_written(name):
    x, results = torch.randn(12, 2, generator=torch.Generator().manual_seed(0)), []
    for loop in (scan, by_hand):
        torch.manual_seed(1)
        results.append(loop(UNUSUAL_STEPS[name](), torch.zeros(2), x))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_a_gradient_reaches_what_a_step_captures():
    gain, x = torch.tensor(0.5, requires_grad=True), torch.randn(12, 2)
    ours, plain = (f(leaky(gain), x[0], x)[1].sum() for f in (scan, by_hand))
    torch.testing.assert_close(*(torch.autograd.grad(y, gain) for y in (ours, plain)))


def test_a_users_recursion_is_compiled_once_and_then_loaded(compilations, monkeypatch):
    x = torch.randn(9, 2)
    expected = by_hand(leaky(0.123), x[0], x)
    scan(leaky(0.123), x[0], x)
    assert compilations == []
    monkeypatch.setenv(kernels.VARIABLE, "always")
    for _ in range(2):
        # A new process would not have these.
        monkeypatch.setattr(replays, "_replays", {})
        torch.testing.assert_close(scan(leaky(0.123), x[0], x), expected, rtol=0, atol=0)
    assert compilations[0] is False and compilations[-1] is True


def test_without_a_cpp_compiler_it_says_so_once(compilations, monkeypatch):
    monkeypatch.setenv(kernels.VARIABLE, "always")
    monkeypatch.setattr(kernels.shutil, "which", lambda name: None)
    monkeypatch.setattr(kernels, "_has_compiler", kernels.cache(kernels._has_compiler.__wrapped__))
    x = torch.randn(9, 2)
    with pytest.warns(ModelWarning, match=r"no C\+\+ compiler") as log:
        outputs = [scan(leaky(gain), x[0], x)[1] for gain in (0.31, 0.32)]
    assert len(log) == 1 and not compilations
    assert torch.equal(outputs[1], by_hand(leaky(0.32), x[0], x)[1])


def test_code_that_gives_other_values_is_not_used(compilations, monkeypatch):
    monkeypatch.setenv(kernels.VARIABLE, "always")
    monkeypatch.setattr(kernels, "_load_or_compile", lambda *_: lambda *x: [x[0] + 1, x[0] + 1])
    x = torch.randn(9, 2)
    with pytest.warns(ModelWarning, match="stays uncompiled"):
        torch.testing.assert_close(scan(leaky(0.41), x[0], x), by_hand(leaky(0.41), x[0], x))


SHORT = {"num_blocks": 9, "warmup_blocks": 2, **SEVERE}
LINKS = {
    "wl": lambda: DifferentialLink("wl", channel_model=make_channel("itu-va", 200), **SHORT),
    "pair": lambda: DifferentialLink("pair", hard_out=False, tx_spread=(0.1, 1), **SHORT),
    "coded": lambda: CoherentLink("coherent-wl", constellation="64qam", coderate=0.5, **SHORT),
    "sync": lambda: DifferentialLink("wl", sync="blind", cfo_hz=9e3, linewidth_hz=50, **SHORT),
}


def outputs_of(link, seed):
    config.seed = seed
    return link(16, snr_db=12.0)


@pytest.mark.parametrize("name", LINKS)
def test_a_replay_gives_what_the_links_own_code_gives_on_new_frames(name, monkeypatch):
    link = LINKS[name]()
    first, replayed = outputs_of(link, 1), outputs_of(link, 2)
    for module in ("compiler", "loops"):
        monkeypatch.setattr(f"iqi_sionna.backend.torch.{module}.is_traced_by_others", lambda: True)
    torch.testing.assert_close(replayed, outputs_of(link, 2), rtol=1e-3, atol=1e-3)
    assert not torch.equal(first[0], replayed[0])


@pytest.mark.filterwarnings("error:.*Inductor")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "wl" else pytest.mark.long) for name in LINKS]
)
def test_a_compiled_link_gives_the_same_bits(name, compilations, monkeypatch):
    link = LINKS[name]()
    before = [outputs_of(link, seed) for seed in (1, 2, 3)]
    assert compilations == []
    monkeypatch.setenv(kernels.VARIABLE, "always")
    after = [outputs_of(link, seed) for seed in (1, 2, 3)]
    assert compilations
    torch.testing.assert_close(after, before, rtol=0, atol=0)


def test_a_short_run_does_not_wait_for_the_compiler(compilations):
    assert sweep(DifferentialLink("wl"), snr_db=10, frames=128).points[0].bit_errors
    assert compilations == []


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "tanh"])
def test_the_written_out_functions_are_numpys_to_four_last_bits(name):
    rng = np.random.default_rng(0)
    any_bits = rng.integers(2**32, size=200_000, dtype=np.uint32).view(np.float32)
    special = [0, 1, np.inf, -np.inf, np.nan, 88.7, 88.8, 1e-45]
    x = np.r_[any_bits, rng.normal(0, 2, 200_000), rng.uniform(-90, 90, 99_999), special]
    with np.errstate(all="ignore"):
        x = x.astype(np.float32)
        expected = getattr(np, name)(x.astype(float)).astype(np.float32)
    found = getattr(elementary, name)(torch.tensor(x))
    np.testing.assert_allclose(found, expected, rtol=4 * 2.0**-23, atol=1e-37)


def test_the_replays_of_steps_that_nothing_uses_do_not_pile_up(monkeypatch):
    link = LINKS["wl"]()
    expected = outputs_of(link, 1)
    monkeypatch.setattr(replays, "_latest", deque(maxlen=2))
    x, before = torch.randn(9, 2), set(replays._replays)
    for number in range(6):
        scan(leaky(0.71 + number), x[0], x)
    gc.collect()
    assert len(set(replays._replays) - before) == 2
    torch.testing.assert_close(outputs_of(link, 1), expected, rtol=0, atol=0)
