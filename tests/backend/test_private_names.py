"""The private names of TensorFlow, Keras and Sionna that the package uses, and what they mean.

A failure here says that a new release of that library has changed the name in the message.
"""

import ast
import contextlib
from unittest.mock import patch

import keras
import numpy as np
import pytest
import tensorflow as tf
from sionna.phy import config
from sionna.phy.channel import CIRDataset, gen_single_sector_topology
from sionna.phy.channel.tr38901 import CDL, TDL, PanelArray, UMi
from support import ROOT

from iqi_sionna._support.snapshot import Snapshot
from iqi_sionna.backend.tensorflow import compiler, devices, program, stream
from iqi_sionna.backend.tensorflow import tensors as backend
from iqi_sionna.channels import internals, make_channel

CARRIER, SPEED = 3e9, 20.0


@contextlib.contextmanager
def relying_on(names):
    try:
        yield
    except Exception as error:
        pytest.fail(f"{names} changed in this release: {error!r}")


def antenna():
    return PanelArray(1, 1, "single", "V", "omni", CARRIER)


@pytest.fixture(scope="module", params=["TDL", "CDL"])
def moving(request):
    speeds = {"min_speed": 1.0, "max_speed": SPEED}
    if request.param == "TDL":
        return TDL("A", 1e-7, CARRIER, **speeds)
    return CDL("A", 1e-7, CARRIER, antenna(), antenna(), "downlink", **speeds)


def test_blocks_draw_from_a_key_what_the_generator_would_have_given_from_that_state():
    def draws():
        return [config.tf_rng.normal([5]).numpy(), config.tf_rng.uniform([3]).numpy()]

    with relying_on("Sionna's config._tf_rng, or TensorFlow's Generator._state_var, ._alg or step"):
        config.seed = 3
        key = config.tf_rng.state.numpy()
        expected, after = draws(), config.tf_rng.state.numpy()
        with stream.drawing_with_key(key):
            np.testing.assert_equal(draws(), expected)
        np.testing.assert_equal(config.tf_rng.state.numpy(), after)


def test_only_a_trace_for_xla_counts_as_compiling():
    def is_compiling(jit):
        return bool(tf.function(lambda: tf.constant(backend.is_compiling()), jit_compile=jit)())

    with relying_on("tf.__internal__.get_enclosing_xla_context"):
        assert [backend.is_compiling(), is_compiling(False), is_compiling(True)] == [0, 0, 1]


def test_the_barrier_reaches_xla_and_passes_values_and_gradients():
    @compiler.compiled
    def square_and_slope(x):
        with tf.GradientTape() as tape:
            tape.watch(x)
            y = backend.materialize(x * x)
        return y, tape.gradient(y, x)

    with relying_on("TensorFlow's xla.optimization_barrier"), tf.device("CPU"):
        x = tf.constant(3.0)
        assert [float(each) for each in square_and_slope(x)] == [9, 6]
        assert "opt-barrier" in square_and_slope.experimental_get_compiler_ir(x)("hlo")


def test_a_tape_is_noticed_and_can_be_paused():
    x, record = tf.Variable(3.0), compiler.record
    with relying_on("tensorflow.python.eager.record"):
        assert not record.could_possibly_record()
        with tf.GradientTape() as tape:
            assert record.could_possibly_record()
            with record.stop_recording():
                unrecorded = x * x
            y = unrecorded + x
        assert float(tape.gradient(y, x)) == 1


def test_sublayers_are_found_at_any_depth():
    leaf = keras.layers.Identity()
    inner = keras.Sequential([leaf])
    outer = keras.Sequential([inner])
    with relying_on("Keras's Layer._flatten_layers"):
        assert backend.sublayers(outer) == [outer, inner, leaf]


def test_the_doppler_shift_is_that_of_the_highest_speed(moving):
    with relying_on("Sionna's TDL._max_doppler, or CDL._max_speed or ._cir_sampler._lambda_0"):
        doppler = float(internals.doppler_at_max_speed(moving))
        assert doppler == pytest.approx(SPEED * CARRIER / 299_792_458, rel=1e-5)


def test_setting_the_delay_spread_changes_one_attribute(moving):
    before = Snapshot(moving)
    moving.delay_spread = 2e-7
    with relying_on("Sionna's TDL._delay_spread or CDL._delay_spread"):
        assert before.changes(moving) == {internals.DELAY_SPREAD_ATTRIBUTE}


def test_a_dataset_is_read_once_and_in_order():
    def frames():
        for gain in range(3):
            yield np.full((1, 1, 1, 2, 1, 1), gain, "complex64"), np.zeros((1, 1, 1), "float32")

    with relying_on("Sionna's CIRDataset._cir_generator"):
        read = internals.dataset_frames(CIRDataset(frames, 2, 1, 1, 1, 2, 1, 1))
        assert [a.max() for a, _ in read] == [0, 1, 2]


def test_a_system_level_model_shows_its_topology_and_can_lose_its_path_loss():
    def gain():
        return float(np.mean(np.sum(np.abs(model(1, 1.0)[0]) ** 2, axis=5)))

    config.seed, model = 1, UMi(CARRIER, "low", antenna(), antenna(), "downlink")
    with relying_on("Sionna's SystemLevelChannel._set_topology_called"):
        assert internals.lacks_topology(model)
        model.set_topology(*gen_single_sector_topology(200, 1, "umi"))
        assert not internals.lacks_topology(model)
    with relying_on("Sionna's _scenario._enable_pathloss or _scenario._enable_shadow_fading"):
        # Shadowing alone would raise the mean gain several times.
        with internals.without_large_scale_fading(model):
            assert 0.5 < gain() < 1.3
        assert gain() < 1e-4


def test_layers_and_channels_reach_for_private_attributes_in_one_module_only():
    def is_foreign(node):
        if not isinstance(node, ast.Attribute) or not node.attr.startswith("_"):
            return False
        is_public = node.attr.endswith("__") or node.attr in ("_replace", "_fields", "_asdict")
        return not is_public and ast.unparse(node.value) not in ("self", "cls", "super()")

    package = ROOT / "iqi_sionna"
    files = [*package.glob("layers/**/*.py"), *package.glob("channels/*.py")]
    users = [x for x in files if any(map(is_foreign, ast.walk(ast.parse(x.read_text("utf-8")))))]
    assert users == [package / "channels" / "internals.py"]


def test_a_devices_memory_is_known():
    with relying_on("device_lib.list_local_devices and context.context().config"):
        # TensorFlow's nominal figure for a CPU.
        assert devices.device_bytes("CPU") == 2**28


def test_a_dataset_serves_a_given_batch_and_then_its_own_again():
    def frames():
        yield np.ones((1, 1, 1, 2, 1, 1), "complex64"), np.zeros((1, 1, 1), "float32")

    dataset = CIRDataset(frames, 2, 1, 1, 1, 2, 1, 1)
    with relying_on("Sionna's CIRDataset._iter or ._batch_size"):
        with internals.serving(dataset, [5, 6, 7], None):
            assert (dataset()[0], dataset.batch_size) == ([5, 6, 7], 3)
        assert len(dataset()[0]) == dataset.batch_size == 2


def test_a_trace_runs_on_copies_of_its_variables():
    total = tf.Variable(1.0)
    traced = tf.function(total.assign_add).get_concrete_function(tf.constant(2.0))
    with (
        relying_on("TensorFlow's ConcreteFunction._call_flat"),
        patch.object(program, "foreign_variables", lambda _: [total]),
    ):
        assert program.call_with_local_variables(traced, tf.constant(2.0)) == 3 == total


def test_autograph_leaves_our_code_alone():
    with relying_on("AutoGraph's CONVERSION_RULES"):
        from tensorflow.python.autograph.impl.conversion import is_allowlisted

        assert is_allowlisted(make_channel) and not is_allowlisted(relying_on)
