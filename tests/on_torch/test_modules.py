"""The layers as PyTorch modules: devices, parameters, Sionna's seed and Sionna's blocks."""

import keras
import numpy as np
import pytest
import torch
from layer_cases import EXPORTED, GRID, SEVERE, assert_same, build, built, inputs_of
from sionna.phy import config
from sionna.phy.channel import AWGN
from sionna.phy.mapping import Constellation, Mapper
from support import ROOT, STORED

from iqi_sionna import layers
from iqi_sionna.backend.torch.tensors import _kept_constant
from tools.run_pages import blocks

# Beside the contract's cases, those whose options take other branches.
VARIANTS = [
    *((name, {}) for name in EXPORTED),
    ("ImageCanceller", {"wideband": True}),
    ("TxIQI", {"spread": (0.1, 1)}),
    ("RxIQI", {"spread": (0.1, 1, "paper")}),
    ("PBCompensator", {"estimator": "gradient"}),
    ("PBCompensator", {"gamma_r": 0.1j, "gamma_t": 0.2}),
    ("DifferentialAlamoutiEncoder", {"reference": "low-peak"}),
    ("PairDetector", {"hard_out": True}),
]


# The decoder reads values to know when it is done.
@pytest.mark.parametrize(("name", "options"), [x for x in VARIANTS if x[0] != "LDPCDecoder"])
def test_constants_follow_the_inputs_device(name, options, monkeypatch):
    """PyTorch's device `meta` holds no values, and refuses to mix with the CPU as a GPU does."""
    # Keras's own takes any tensor there for a symbolic one.
    monkeypatch.setattr(keras.ops, "repeat", lambda x, n, axis: x.repeat_interleave(n, axis))
    inputs = [x.to("meta") for x in inputs_of(name)]
    outputs = keras.tree.flatten(build(name, **options)(*inputs))
    assert {x.device.type for x in outputs} == {"meta"}


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_in_a_module_the_input_stays_as_it_is_and_gets_a_gradient(name, options):
    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = build(name, **options)

        def forward(self, *inputs):
            return keras.tree.flatten(self.layer(*inputs))[0]

    signal, *others = inputs_of(name)
    output = Wrapper().eval()(signal.requires_grad_(), *others)
    assert torch.equal(signal, inputs_of(name)[0])
    if not options.get("hard_out") and name != "LDPCDecoder":
        (output.real**2).sum().backward()
        assert torch.isfinite(signal.grad).all() and signal.grad.abs().max() > 0


def test_a_pytorch_optimiser_learns_the_predistorter():
    chain = torch.nn.Sequential(layers.PreDistorter(trainable=True), layers.TxIQI(SEVERE))
    tone = torch.exp(2j * torch.pi * torch.arange(8) / 8)[None]
    (weight,) = (x for x in chain.parameters() if x.requires_grad)
    optimiser = torch.optim.SGD([weight], lr=0.3)
    for _ in range(60):
        optimiser.zero_grad()
        ((chain(tone) * tone).mean().abs() ** 2).backward()
        optimiser.step()
    assert chain[0].gamma_t == pytest.approx([SEVERE.gamma_t], abs=1e-4)


def test_a_modules_state_dict_carries_a_running_stream():
    (y,), whole = inputs_of("WLCompensator"), layers.WLCompensator(GRID)
    first, second = (
        torch.nn.Sequential(layers.WLCompensator(GRID, stateful=True, name="wl")) for _ in "ab"
    )
    first(y[..., :8, :]), second(0 * y)
    second.load_state_dict(first.state_dict())
    assert_same(second(y[..., 8:, :]), whole(y)[..., 8:, :])


def test_a_call_in_inference_mode_does_not_spoil_a_later_gradient():
    _kept_constant.cache_clear()
    (y,), layer = inputs_of("WLCompensator"), build("WLCompensator")
    with torch.inference_mode():
        layer(y)
    layer(y.requires_grad_()).real.sum().backward()
    assert y.grad.abs().max() > 0


def test_gradients_do_not_pile_up_in_a_stateful_layer():
    (y,), layer = inputs_of("WLCompensator"), build("WLCompensator", stateful=True)
    for _ in range(2):
        layer(y.requires_grad_()).real.sum().backward()
    assert layer.state.value.grad_fn is None


@pytest.mark.parametrize("layer", [layers.PhaseNoise(1e3, 1e6), layers.RxIQI(spread=(0.5, 3))])
def test_sionnas_seed_decides_what_is_random(layer):
    def outputs(seed):
        config.seed = seed
        torch.manual_seed(np.random.default_rng().integers(2**32))
        return torch.stack([layer(*inputs_of("PhaseNoise")) for _ in range(2)])

    assert torch.equal(outputs(1), outputs(1))
    assert not torch.equal(outputs(1), outputs(2)) and not torch.equal(*outputs(1))


def test_phase_noise_has_its_variance():
    config.seed = 1
    y = layers.PhaseNoise(100, 5e6)(torch.ones((4000, 1, 1, 800), dtype=torch.complex64))
    assert float(y[..., -1].angle().var()) == pytest.approx(2 * np.pi * 100 * 160e-6, rel=0.06)


def test_sionnas_blocks_work_in_a_functional_model_that_is_saved_without_code(tmp_path):
    config.seed, bits = 1, keras.Input([8])
    before = config.torch_rng().get_state()
    blocks = {"mapper": Mapper("qam", 2), "noise": AWGN()}
    mapper, noise = (layers.SionnaLayer(block, name=name) for name, block in blocks.items())
    model = keras.Model(bits, layers.RxIQI(SEVERE)(noise(mapper(bits), 1e-9)))
    assert torch.equal(config.torch_rng().get_state(), before)
    with pytest.warns(match="holds only the name"):
        model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras", custom_objects=blocks)
    expected = np.full((3, 4), (SEVERE.alpha * (1 + 1j) + SEVERE.beta * (1 - 1j)) / 2**0.5)
    assert_same(loaded(torch.zeros(3, 8)), expected)


def test_a_blocks_parameters_are_its_layers():
    block = torch.nn.Linear(2, 2)
    assert {*map(id, layers.SionnaLayer(block).parameters())} == {*map(id, block.parameters())}


def test_a_coherent_detector_takes_sionnas_constellation():
    by_name, by_object = (
        layers.CoherentDetector(GRID, constellation=x)(*inputs_of("CoherentDetector"))
        for x in ("16qam", Constellation("qam", 4))
    )
    assert torch.equal(by_name, by_object)


def test_keras_may_not_round_64_bits_in_silence():
    keras.config.set_x64_mode("off")
    try:
        with pytest.raises(ValueError, match="set_x64_mode"):
            built("TxIQI")(*inputs_of("TxIQI"))
    finally:
        keras.config.set_x64_mode("explicit_x64")


def test_the_estimates_can_be_read_beside_a_gradient():
    (y,), layer = inputs_of("PBCompensator"), built("PBCompensator")
    _, state = layer(y.requires_grad_(), return_state=True)
    np.testing.assert_allclose(layer.track(y).gamma_r[:, -1], layer.estimates(state).gamma_r)
    assert np.abs(layer.estimates(state).gamma_r - SEVERE.gamma_r).mean() < 0.1


def test_the_first_releases_stored_layers_open():
    model = keras.saving.load_model(STORED / "format-1" / "layers.keras")
    assert len({type(layer) for layer in model.layers}) == 16


def test_the_guides_detector_runs_here_too():
    names = {}
    exec(blocks(ROOT / "docs" / "guides" / "detector.md", "python")[0][1], names)
    y, no = inputs_of("DifferentialDetector")
    # Without a memory, its reference is the block before.
    llrs = names["FeedbackDetector"](GRID, memory=0.0)(y, no)
    assert torch.equal(llrs > 0, built("DifferentialDetector", hard_out=True)(y) > 0)
