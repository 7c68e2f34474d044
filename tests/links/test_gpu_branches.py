"""Each branch that only a GPU takes, run on the CPU and held to the CPU's own branch."""

import re

import numpy as np
import pytest
from backends import tensor, tf
from keras import ops
from sionna.phy import config
from support import ROOT, SEVERE, complex_normal, plain_encode

from iqi_sionna.backend.tensors import compiled, scan
from iqi_sionna.channels import make_channel
from iqi_sionna.layers import DifferentialAlamoutiEncoder, WLCompensator
from iqi_sionna.links import DifferentialLink, make_resource_grid
from iqi_sionna.links.coding.frame_code import FrameCode
from tools.gpu_branches import as_on_gpu

BRANCHES = {
    "tensors",
    "loops",
    "compiler",
    "encoder",
    "moving_filter",
    "frequency_ici",
    "decoder",
    "pipeline",
}


def hlo(function, x):
    return function.experimental_get_compiler_ir(x)("hlo") if tf else ""


def on_both(compute):
    on_cpu = compute()
    with as_on_gpu():
        return on_cpu, compute()


def test_every_file_with_such_a_branch_is_known_here():
    sources = (ROOT / "iqi_sionna").rglob("*.py")
    found = {path.stem for path in sources if "is_on_gpu()" in path.read_text()}
    # That one only notes the device.
    assert found == BRANCHES | {"identity"}


@pytest.mark.slow
@pytest.mark.tensorflow
def test_a_gpu_gets_no_barriers_and_the_same_output():
    y = tensor(complex_normal(np.random.default_rng(0), 1, 1, 1, 12, 8), "complex64")

    def compile_anew():
        function = compiled(WLCompensator(make_resource_grid(6, 8)).__call__)
        return function(y), function.experimental_get_compiler_ir(y)(stage="hlo")

    (output, program), (gpu_output, gpu_program) = on_both(compile_anew)
    assert "opt-barrier" in program
    assert "opt-barrier" not in gpu_program
    np.testing.assert_allclose(gpu_output, output, atol=1e-4)


@pytest.mark.parametrize(("length", "passes"), [(1, None), (3, None), (12, 3), (23, 5)])
@pytest.mark.tensorflow
def test_a_scan_takes_every_step_once_and_xla_knows_its_trip_count(length, passes):
    x = ops.arange(1.0, 1 + length)

    def compile_anew():
        function = compiled(lambda x: scan(lambda s, each: (s / 2 + each, s), x[0], x))
        program = function.experimental_get_compiler_ir(x)(stage="optimized_hlo")
        return function(x), re.findall(r'known_trip_count":\{"n":"(\d+)', program)

    expected = [1.0]
    for each in x.numpy():
        expected.append(expected[-1] / 2 + each)
    for ((state, outputs), trips), count in zip(
        on_both(compile_anew), (length, passes), strict=True
    ):
        np.testing.assert_allclose([*outputs, state], expected)
        assert not passes or trips == [str(count)]


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [2, 7, 2001])
def test_the_encoder_needs_no_loop_and_streams(blocks):
    grid = make_resource_grid(blocks, 4)
    angles = np.random.default_rng(0).integers(8, size=(2, 4 * blocks))
    symbols = np.exp(2j * np.pi * angles / 8).astype("complex64")
    with as_on_gpu():
        encoder = DifferentialAlamoutiEncoder(grid)
        first, state = encoder(symbols[:, :-4], return_state=True)
        sent = np.concatenate([first, encoder(symbols[:, -4:], initial_state=state)], axis=3)
        assert "while(" not in hlo(compiled(encoder.__call__), symbols[:, :-4])
    np.testing.assert_allclose(sent, plain_encode(symbols, grid), atol=3e-5)


@pytest.mark.slow
def test_the_decoder_needs_no_scatter_and_decides_alike():
    code, rng = FrameCode(600, 0.5, 200, True, "single"), np.random.default_rng(0)
    bits = tensor(rng.integers(2, size=(40, 600)), "float32")
    noise = tensor(rng.normal(size=bits.shape), "float32")
    llrs = 2 / 0.8**2 * (2 * compiled(code.encode)(bits) - 1 + 0.8 * noise)

    def compile_anew():
        decode = compiled(lambda llrs: code.decode(llrs))
        is_right = np.all(decode(llrs) == code.message(bits), axis=-1)
        return is_right, "scatter(" in hlo(decode, llrs)

    (is_right, scatters), (gpu_is_right, gpu_scatters) = on_both(compile_anew)
    assert 0.5 < is_right.mean() < 0.95
    # The two schedules fail on different codewords, about equally often.
    assert np.mean(gpu_is_right != is_right) < 0.05
    assert not scatters and not gpu_scatters


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "speed_kmh", "domain"),
    [
        ("itu-va", 200, "time"),
        pytest.param("itu-va", 0, "time", marks=pytest.mark.long),
        pytest.param("itu-va", 200, "auto", marks=pytest.mark.long),
        pytest.param("etu", 200, "auto", marks=pytest.mark.long),
    ],
)
def test_a_link_with_interference_gives_the_same_llrs(name, speed_kmh, domain):
    def llrs():
        channel = make_channel(name, speed_kmh, num_rx_ant=2)
        link = DifferentialLink(
            channel_model=channel, num_blocks=9, domain=domain, hard_out=False, **SEVERE
        )
        config.seed = 1
        return link(3, snr_db=10.0)[1]

    np.testing.assert_allclose(*on_both(llrs), atol=2e-3, rtol=1e-3)


def test_a_link_runs_a_large_batch_whole():
    link = DifferentialLink(num_blocks=2)
    assert on_both(lambda: link.pipeline.piece_size(has_paths=False)) == (256, None)
