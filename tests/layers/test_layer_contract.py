"""One contract for every layer that `iqi_sionna.layers` exports."""

import functools
from dataclasses import dataclass, field

import keras
import numpy as np
import pytest
import tensorflow as tf
from support import plain_encode, plain_receive

from iqi_sionna import Imbalance, layers
from iqi_sionna.layers.core.psk import psk_points
from iqi_sionna.layers.core.recurrent import RecurrentLayer
from iqi_sionna.links import make_resource_grid

BATCH, BLOCKS, ACTIVE = 3, 12, 12
GRID = make_resource_grid(BLOCKS, 16, guard_carriers=1)
SEVERE = Imbalance.preset("severe")


@dataclass
class Case:
    inputs: tuple[str, ...]
    args: tuple = (GRID, 2)
    kwargs: dict = field(default_factory=dict)


CASES = {
    "AlamoutiCombiner": Case(("y", "h", "no"), (GRID,)),
    "AlamoutiEncoder": Case(("data",), (GRID,), {"pilot_spacing": 4}),
    "CarrierOffset": Case(("samples",), (1e3, 1e6)),
    "DCCanceller": Case(("samples",), ()),
    "DCOffset": Case(("samples",), (-10,)),
    "ImageCanceller": Case(("samples",), ()),
    "PhaseNoise": Case(("samples",), (0, 1e6)),
    "PhaseTracker": Case(("turning",)),
    "PilotPhaseSmoother": Case(("turning",), kwargs={"pilot_spacing": 4, "tracking_pilots": 2}),
    "PilotPhaseTracker": Case(("turning",), kwargs={"pilot_spacing": 4}),
    "Synchroniser": Case(("samples",), (GRID,)),
    "TimingOffset": Case(("samples",), (3,)),
    "CoherentDetector": Case(("y", "h", "no")),
    "CoherentWLDetector": Case(("y", "no"), kwargs={"pilot_spacing": 4}),
    "DifferentialAlamoutiEncoder": Case(("symbols",), (GRID,)),
    "DifferentialDetector": Case(("y", "no")),
    "GenieDetector": Case(("y", "h", "image", "no")),
    "LSDetector": Case(("y", "no"), kwargs={"pilot_spacing": 4, "interpolation": "nn"}),
    "PBCompensator": Case(("y",), kwargs={"startup_blocks": 5}),
    "PairDetector": Case(("y", "no")),
    "PairSmoother": Case(("y", "no")),
    "PreDistorter": Case(("x",), ([0.1j, 0.2],)),
    "RxIQI": Case(("y",), ([SEVERE, SEVERE.with_filters([1, 0.1], skew=0.1)],)),
    "RxOnlyCompensator": Case(("y",)),
    "TxIQI": Case(("x",), ([SEVERE, "moderate"],)),
    "WLCompensator": Case(("y",), kwargs={"forgetting": 0.9}),
}
EXPORTED = [name for name in layers.__all__ if isinstance(getattr(layers, name), type)]
EXPORTED = [name for name in EXPORTED if issubclass(getattr(layers, name), keras.layers.Layer)]
# Its shapes, precision and errors are its block's.
EXPORTED.remove("SionnaLayer")
RECURRENT = [name for name in EXPORTED if issubclass(getattr(layers, name), RecurrentLayer)]
# It refuses to stream.
RECURRENT.remove("PairSmoother")
DETECTORS = [name for name in EXPORTED if name.endswith(("Detector", "PairSmoother"))]


def slow_if_heavy(names, mark=pytest.mark.long):
    """These layers take longest to compile, so some of their checks run in a later tier."""
    heavy = ("PairDetector", "PBCompensator", "RxOnlyCompensator", "CoherentWLDetector")
    marks = dict.fromkeys((*heavy, "PhaseTracker"), mark)
    heaviest = "PairSmoother", "PilotPhaseSmoother", "PilotPhaseTracker"
    marks |= dict.fromkeys(heaviest, pytest.mark.long)
    return [pytest.param(name, marks=marks.get(name, ())) for name in names]


def make_signals():
    rng = np.random.default_rng(1)
    symbols = psk_points(2)[rng.integers(4, size=(BATCH, (BLOCKS - 1) * 2 * ACTIVE))]
    x = plain_encode(symbols, GRID)
    y, h = plain_receive(rng, x, SEVERE, 0.01, antennas=2)
    image, data, no = 0.2 * h[..., ::-1], symbols[:, : 8 * 2 * ACTIVE], np.full(BATCH, 0.01)
    turning = y * np.exp(0.2j * rng.normal(size=(2 * BLOCKS, 1)))
    samples = np.fft.ifft(np.fft.ifftshift(y, axes=-1), norm="ortho")
    samples = np.concatenate([samples[..., -4:], samples], axis=-1).reshape(BATCH, 1, 2, -1)
    samples *= np.exp(0.1j * np.arange(samples.shape[-1]))
    grids = {"x": x, "y": y, "h": h, "image": image, "turning": turning}
    return {"symbols": symbols, "data": data, "no": no, "samples": samples, **grids}


SIGNALS = make_signals()


def build(name, **kwargs):
    case = CASES[name]
    return getattr(layers, name)(*case.args, **case.kwargs, **kwargs)


built = functools.cache(build)


def inputs_of(name, double=False):
    arrays = [SIGNALS[key] for key in CASES[name].inputs]
    narrow = [x.astype(np.complex64 if np.iscomplexobj(x) else np.float32) for x in arrays]
    return [tf.constant(x) for x in (arrays if double else narrow)]


def assert_same(actual, expected, tolerance=2e-3):
    for got, want in zip(tf.nest.flatten(actual), tf.nest.flatten(expected), strict=True):
        got, want = np.asarray(got), np.asarray(want)
        assert got.shape == want.shape
        assert np.abs(want).max() > 0
        np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance * np.abs(want).mean())


@pytest.fixture(scope="module", params=slow_if_heavy(EXPORTED, pytest.mark.slow))
def subject(request):
    layer, inputs = built(request.param), inputs_of(request.param)
    return request.param, layer, inputs, layer(*inputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_if_heavy(EXPORTED))
def test_the_output_is_the_same_in_graph_and_xla_mode_with_unknown_batch_size(name):
    layer, inputs = built(name), inputs_of(name)
    expected = layer(*inputs)
    signature = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in inputs]
    for jit in (False, True):
        traced = tf.function(lambda *x: layer(*x), input_signature=signature, jit_compile=jit)
        assert_same(traced(*inputs), expected)


def test_a_functional_model_survives_saving(subject, tmp_path):
    _, layer, inputs, expected = subject
    symbolic = [keras.Input(x.shape[1:], dtype=x.dtype.name) for x in inputs]
    outputs = layer(*symbolic)
    for spec, value in zip(tf.nest.flatten(outputs), tf.nest.flatten(expected), strict=True):
        assert (spec.shape, spec.dtype) == ((None, *value.shape[1:]), value.dtype.name)
    keras.Model(symbolic, outputs).save(tmp_path / "model.keras")
    assert_same(keras.saving.load_model(tmp_path / "model.keras")(inputs), expected)


@pytest.mark.parametrize("name", slow_if_heavy(EXPORTED))
def test_sequential_keeps_the_imaginary_part(name):
    layer, inputs = built(name), inputs_of(name)
    expected = layer(*inputs)
    if CASES[name].inputs[1:] == ("no",):
        layer = built(name, hard_out=True)
        expected = layer(inputs[0])
    elif len(inputs) > 1:
        pytest.skip("Sequential passes on one tensor")
    assert_same(keras.Sequential([layer])(inputs[0]), expected)


def test_examples_in_a_batch_do_not_affect_each_other(subject):
    _, layer, inputs, expected = subject
    others_changed = [tf.concat([x[:1], tf.zeros_like(x[1:2]), x[:1]], axis=0) for x in inputs]
    first = tf.nest.map_structure(lambda x: x[:1], layer(*others_changed))
    assert_same(first, tf.nest.map_structure(lambda x: x[:1], expected), 1e-6)


def test_zero_input_and_zero_noise_stay_finite(subject):
    name, layer, inputs, _ = subject
    keys = CASES[name].inputs
    noiseless = [
        tf.zeros_like(x) if key == "no" else x for key, x in zip(keys, inputs, strict=True)
    ]
    for arguments in (noiseless, [tf.zeros_like(x) for x in inputs]):
        assert all(np.isfinite(x).all() for x in tf.nest.flatten(layer(*arguments)))


@pytest.mark.parametrize("name", slow_if_heavy(EXPORTED))
def test_double_precision_is_kept_throughout(name):
    expected = built(name)(*inputs_of(name))
    layer, inputs = built(name, precision="double"), inputs_of(name, double=True)
    output = layer(*inputs)
    assert all(x.dtype.real_dtype == tf.float64 for x in tf.nest.flatten(output))
    assert_same(output, expected, 2e-2)
    # A change too small for single precision must get through, and stay small.
    nudged = layer(inputs[0] * (1 + 1e-10), *inputs[1:])
    before, after = (tf.nest.flatten(x)[0].numpy() for x in (output, nudged))
    assert 0 < np.linalg.norm(after - before) < 1e-8 * np.linalg.norm(before)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_if_heavy(EXPORTED))
def test_the_gradient_matches_a_finite_difference(name):
    layer, (signal, *others) = built(name, precision="double"), inputs_of(name, double=True)
    noise = np.random.default_rng(2).normal(size=signal.shape)

    def loss(angle):
        turned = signal * tf.exp(1j * tf.cast(angle * noise, tf.complex128))
        output = tf.nest.flatten(layer(turned, *others))[0]
        return tf.reduce_sum(tf.tanh(tf.math.real(output) / 5))

    angle = tf.constant(0.0, tf.float64)
    with tf.GradientTape() as tape:
        tape.watch(angle)
        value = loss(angle)
    slope = (loss(angle + 1e-8) - value) / 1e-8
    assert float(tape.gradient(value, angle)) == pytest.approx(float(slope), rel=1e-3, abs=1e-4)


def test_a_wrong_shape_is_refused(subject):
    name, layer, inputs, _ = subject
    with pytest.raises(ValueError, match=f"{name} expects"):
        layer(inputs[0][0, 0], *inputs[1:])


@pytest.mark.parametrize("name", slow_if_heavy(DETECTORS))
def test_hard_decisions_are_the_signs_of_the_llrs(name):
    inputs = inputs_of(name)
    llrs = built(name)(*inputs[:-1], 0.01).numpy()
    bits = built(name, hard_out=True)(*inputs[:-1], 0.01).numpy()
    assert np.mean(bits != (llrs > 0)) < 0.02


def joined(outputs):
    return tf.concat(outputs, axis=3 if len(outputs[0].shape) == 5 else 1)


@pytest.mark.parametrize("name", slow_if_heavy(RECURRENT))
def test_a_stream_cut_at_block_boundaries_equals_the_whole(name):
    stream, *others = inputs_of(name)
    is_grid = len(stream.shape) == 5
    blocks = tf.split(stream, BLOCKS, axis=3) if is_grid else tf.split(stream, BLOCKS - 1, axis=1)
    layer, state, outputs = built(name), None, []
    whole = layer(stream, *others)
    for block in blocks:
        output, state = layer(block, *others, initial_state=state, return_state=True)
        outputs.append(output)
    assert_same(joined(outputs), whole)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_if_heavy(RECURRENT))
def test_a_stateful_layer_carries_its_stream_until_it_is_reset(name):
    stream, *others = inputs_of(name)
    whole, stateful = built(name)(stream, *others), build(name, stateful=True)
    is_grid = len(stream.shape) == 5
    parts = tf.split(stream, 3, axis=3) if is_grid else tf.split(stream, BLOCKS - 1, axis=1)
    compiled = tf.function(lambda x: stateful(x, *others), jit_compile=True)
    assert_same(joined([stateful(part, *others) for part in parts]), whole)
    stateful.reset_state()
    assert_same(joined([compiled(part) for part in parts]), whole)
