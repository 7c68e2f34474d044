"""XLA's options reach our own programs, and no others."""

import os

import numpy as np
import pytest
import tensorflow as tf

from iqi_sionna.backend.tensorflow import lanes, options
from iqi_sionna.backend.tensors import compiled, scan

pytestmark = pytest.mark.skipif(
    not options.can_set_options() and tuple(map(int, tf.__version__.split(".")[:2])) < (2, 22),
    reason="this TensorFlow is too old to take options for one program",
)
X = tf.ones([5, 2000])


def sums(x):
    return scan(lambda total, each: (total + each, total), x[0], x)[1]


def is_one_kernel():
    """Tell whether a user's loop would now be compiled as ours are."""
    function = tf.function(lambda x: sums(x), jit_compile=True)
    return "xla_cpu_small_call" in function.experimental_get_compiler_ir(X)("optimized_hlo")


def test_the_options_hold_only_within_and_leave_the_environment_alone():
    assert options.can_set_options(), "the two functions of XLA changed in this release"
    before = dict(os.environ)
    with pytest.raises(KeyError), options.our_options():
        assert is_one_kernel() and dict(os.environ) == before
        raise KeyError
    assert not is_one_kernel() and dict(os.environ) == before


def test_a_users_flags_win_and_stay(monkeypatch):
    flag = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold="
    with monkeypatch.context() as patches:
        patches.setenv("XLA_FLAGS", f"{flag}1")
        with options.our_options():
            assert not is_one_kernel()
        patches.setenv("XLA_FLAGS", f"{flag}1000000000")
        with options.our_options():
            pass
        assert is_one_kernel()
    with options.our_options():
        pass
    assert not is_one_kernel()


def test_only_a_call_at_once_is_tuned_and_its_trace_sees_no_options():
    def function(x):
        with tf.init_scope():
            assert not is_one_kernel()
        return x * float(lanes.is_tuned())

    program = compiled(function)
    assert [float(program(tf.ones([]))) for _ in range(2)] == [1, 1]
    for jit in (False, True):
        assert float(tf.function(lambda: program(tf.ones([])), jit_compile=jit)()) == 0


def test_a_later_call_gets_its_own_inputs_whatever_their_kind():
    program = compiled(lambda a, n, b=None, c=None: a * n - (0 if b is None else 2 * b) - c)
    for value in (1.0, 5.0):
        a, b, c = tf.constant(value), np.float32(value + 1), np.array(value + 2, np.float32)
        assert float(program(a, 3, c=c, b=b)) == 3 * value - 2 * b - c
        assert float(program(a, 3, b=b, c=c)) == 3 * value - 2 * b - c
        assert float(program(a, 4, c=tf.Variable(c))) == 4 * value - c
