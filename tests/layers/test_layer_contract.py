"""One contract for every layer that `iqi_sionna.layers` exports. It runs on both backends."""

import inspect
import re

import keras
import numpy as np
import pytest
from keras import ops
from layer_cases import (
    BLOCKS,
    CASES,
    EXPORTED,
    assert_same,
    build,
    built,
    functional_model,
    inputs_of,
)

from iqi_sionna import layers
from iqi_sionna.backend.tensors import compiled, make_complex, to_numpy
from iqi_sionna.layers.core.recurrent import RecurrentLayer

RECURRENT = [name for name in EXPORTED if issubclass(getattr(layers, name), RecurrentLayer)]
# It refuses to stream.
RECURRENT.remove("PairSmoother")
# The others give only bits.
SOFT = [name for name in EXPORTED if name != "LDPCDecoder"]
DETECTORS = [name for name in EXPORTED if name.endswith(("Detector", "PairSmoother"))]


def slow_if_heavy(names, mark=pytest.mark.long):
    """These layers take longest to compile, so some of their checks run in a later tier."""
    heavy = ("PairDetector", "PBCompensator", "RxOnlyCompensator", "CoherentWLDetector")
    marks = dict.fromkeys((*heavy, "PhaseTracker"), mark)
    heaviest = "PairSmoother", "PilotPhaseSmoother", "PilotPhaseTracker"
    marks |= dict.fromkeys(heaviest, pytest.mark.long)
    return [pytest.param(name, marks=marks.get(name, ())) for name in names]


@pytest.fixture(scope="module", params=slow_if_heavy(EXPORTED, pytest.mark.slow))
def subject(request):
    layer, inputs = built(request.param), inputs_of(request.param)
    return request.param, layer, inputs, layer(*inputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_if_heavy(EXPORTED))
def test_the_output_is_the_same_in_graph_and_xla_mode_with_unknown_batch_size(name):
    tf = pytest.importorskip("tensorflow")
    layer, inputs = built(name), inputs_of(name)
    expected = layer(*inputs)
    signature = [tf.TensorSpec((None, *x.shape[1:]), x.dtype) for x in inputs]
    for jit in (False, True):
        traced = tf.function(lambda *x: layer(*x), input_signature=signature, jit_compile=jit)
        assert_same(traced(*inputs), expected)


def test_a_functional_model_survives_saving(subject, tmp_path):
    _, layer, inputs, expected = subject
    model = functional_model(layer, inputs)
    for spec, value in zip(model.outputs, keras.tree.flatten(expected), strict=True):
        assert (spec.shape, spec.dtype) == ((None, *value.shape[1:]), ops.dtype(value))
    model.save(tmp_path / "model.keras")
    assert_same(keras.saving.load_model(tmp_path / "model.keras")(inputs), expected)


@pytest.mark.parametrize("name", slow_if_heavy(EXPORTED))
def test_sequential_keeps_the_imaginary_part(name):
    layer, inputs = built(name), inputs_of(name)
    expected = layer(*inputs)
    if CASES[name].inputs[1:] not in [(), ("no",)]:
        pytest.skip("Sequential passes on one signal")
    named = dict(zip(CASES[name].inputs[1:], inputs[1:], strict=True))
    assert_same(keras.Sequential([layer])(inputs[0], **named), expected)


def test_sequential_passes_on_each_calls_no_also_when_nested_symbolic_or_loaded(tmp_path):
    chain, (y, no) = (
        [built("WLCompensator"), built("DifferentialDetector")],
        inputs_of("PairDetector"),
    )
    symbolic = keras.Input(y.shape[1:], dtype="complex64"), keras.Input([])
    model = keras.Sequential([symbolic[0], chain[0], keras.Sequential([chain[1]])])
    model.save(tmp_path / "model.keras")
    functional = keras.Model(symbolic, model(symbolic[0], no=symbolic[1]))
    for variance in (no, 30 * no):
        expected = chain[1](chain[0](y), variance)
        assert_same(model(y, no=variance), expected)
        assert_same(functional((y, variance)), expected)
    assert_same(keras.saving.load_model(tmp_path / "model.keras")(y, no=0.3), expected)
    with pytest.raises(ValueError, match="needs the noise variance"):
        model(y)
    with pytest.raises(TypeError, match="'no'"):
        keras.Sequential([keras.layers.Identity()])(no, no=no)


def test_examples_in_a_batch_do_not_affect_each_other(subject):
    _, layer, inputs, expected = subject
    others_changed = [ops.concatenate([x[:1], 0 * x[1:2], x[:1]]) for x in inputs]
    first = keras.tree.map_structure(lambda x: x[:1], layer(*others_changed))
    assert_same(first, keras.tree.map_structure(lambda x: x[:1], expected), 1e-6)


def test_zero_input_and_zero_noise_stay_finite(subject):
    name, layer, inputs, _ = subject
    keys = CASES[name].inputs
    noiseless = [
        ops.zeros_like(x) if key == "no" else x for key, x in zip(keys, inputs, strict=True)
    ]
    for arguments in (noiseless, [ops.zeros_like(x) for x in inputs]):
        assert all(np.isfinite(to_numpy(x)).all() for x in keras.tree.flatten(layer(*arguments)))


@pytest.mark.parametrize("name", slow_if_heavy(SOFT))
def test_double_precision_is_kept_throughout(name):
    expected = built(name)(*inputs_of(name))
    layer, inputs = built(name, precision="double"), inputs_of(name, double=True)
    output = layer(*inputs)
    assert all(ops.dtype(x) in ("float64", "complex128") for x in keras.tree.flatten(output))
    assert_same(output, expected, 2e-2)
    # A change too small for single precision must get through, and stay small.
    nudged = layer(inputs[0] * (1 + 1e-10), *inputs[1:])
    before, after = (to_numpy(keras.tree.flatten(x)[0]) for x in (output, nudged))
    assert 0 < np.linalg.norm(after - before) < 1e-8 * np.linalg.norm(before)


def derivative(function, x):
    if keras.backend.backend() == "torch":
        function(x.requires_grad_()).backward()
        return x.grad
    with pytest.importorskip("tensorflow").GradientTape() as tape:
        tape.watch(x)
        value = function(x)
    return tape.gradient(value, x)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_if_heavy(SOFT))
def test_the_gradient_matches_a_finite_difference(name):
    layer, (signal, *others) = built(name, precision="double"), inputs_of(name, double=True)
    noise = ops.convert_to_tensor(np.random.default_rng(2).normal(size=signal.shape))

    def loss(angle):
        turned = signal * make_complex(ops.cos(angle * noise), ops.sin(angle * noise))
        output = keras.tree.flatten(layer(turned, *others))[0]
        return ops.sum(ops.tanh(ops.real(output) / 5))

    angle = ops.zeros((), "float64")
    slope = float(loss(angle + 1e-8) - loss(angle)) / 1e-8
    assert float(derivative(loss, angle)) == pytest.approx(slope, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "TxIQI",
        "RxIQI",
        "DifferentialAlamoutiEncoder",
        "WLCompensator",
        "PBCompensator",
        "DifferentialDetector",
        "RxOnlyCompensator",
        "PairDetector",
        "PairSmoother",
        "LDPCDecoder",
    ],
)
def test_the_signature_and_the_docstring_have_every_argument(name):
    kind = getattr(layers, name)
    signature = set(inspect.signature(kind).parameters) - {"kwargs"}
    constructors = (vars(base).get("__init__") for base in kind.__mro__)
    ours = (x for x in constructors if getattr(x, "__module__", "").startswith("iqi_sionna"))
    assert {x for each in ours for x in inspect.signature(each).parameters} == signature | {
        "self",
        "kwargs",
    }
    described = ", ".join(re.findall(r"^    (\w[\w, ]*):", inspect.getdoc(kind), re.MULTILINE))
    assert set(described.split(", ")) == signature


def test_a_wrong_shape_is_refused(subject):
    name, layer, inputs, _ = subject
    with pytest.raises(ValueError, match=f"{name} expects"):
        layer(inputs[0][0, 0], *inputs[1:])


@pytest.mark.parametrize("name", slow_if_heavy(DETECTORS))
def test_hard_decisions_are_the_signs_of_the_llrs(name):
    inputs = inputs_of(name)
    llrs = to_numpy(built(name)(*inputs[:-1], 0.01))
    bits = to_numpy(built(name, hard_out=True)(*inputs[:-1], 0.01))
    assert np.mean(bits != (llrs > 0)) < 0.02


def spoilt(x, frame, subcarriers, value):
    x = to_numpy(x).copy()
    x[frame, ..., -1, subcarriers] = value
    return ops.convert_to_tensor(x)


@pytest.mark.parametrize("name", slow_if_heavy(DETECTORS))
def test_hard_decisions_are_nan_in_a_frame_whose_input_is_not_finite(name):
    layer, (*grids, _) = built(name, hard_out=True), inputs_of(name)
    clean = to_numpy(layer(*grids, 0.01))
    for place, grid in enumerate(grids):
        # The guards and DC are empty, and do not count.
        grid = spoilt(grid, 0, [0, 1, 8, 15], np.nan)
        grid = spoilt(spoilt(grid, 1, 2, np.nan), 2, 14, complex(0, np.inf))
        bits = to_numpy(layer(*grids[:place], grid, *grids[place + 1 :], 0.01))
        np.testing.assert_array_equal(bits[0], clean[0])
        assert np.isfinite(bits[0]).all() and np.isnan(bits[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DifferentialDetector", "CoherentDetector"])
def test_hard_decisions_are_nan_in_a_model_and_when_compiled_too(name):
    layer, (y, *others) = built(name, hard_out=True), inputs_of(name)
    inputs = [spoilt(y, 1, 2, np.nan), *others]
    model = functional_model(layer, inputs)
    for bits in (model(inputs), model.predict_on_batch(inputs), compiled(model.call)(inputs)):
        assert np.isnan(to_numpy(bits)).mean(axis=1).tolist() == [0, 1, 0]


@pytest.mark.parametrize("name", slow_if_heavy(["DifferentialDetector", "PairDetector"]))
def test_hard_decisions_are_nan_while_a_stream_remembers_nan(name):
    layer, (y, _) = built(name, hard_out=True), inputs_of(name)
    _, state = layer(spoilt(y, 1, 2, np.nan), return_state=True)
    assert np.isnan(to_numpy(layer(y, initial_state=state))).mean(axis=1).tolist() == [0, 1, 0]


def joined(outputs):
    return ops.concatenate(outputs, axis=3 if len(outputs[0].shape) == 5 else 1)


@pytest.mark.parametrize("name", slow_if_heavy(RECURRENT))
def test_a_stream_cut_at_block_boundaries_equals_the_whole(name):
    stream, *others = inputs_of(name)
    is_grid = len(stream.shape) == 5
    blocks = ops.split(stream, BLOCKS, axis=3) if is_grid else ops.split(stream, BLOCKS - 1, axis=1)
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
    parts = ops.split(stream, 3, axis=3) if is_grid else ops.split(stream, BLOCKS - 1, axis=1)
    under_xla = compiled(lambda x: stateful(x, *others))
    assert_same(joined([stateful(part, *others) for part in parts]), whole)
    stateful.reset_state()
    assert_same(joined([under_xla(part) for part in parts]), whole)
