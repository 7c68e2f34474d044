"""The shorter state of format 1. `test_released.py` continues a stream that was really stored."""

import keras
import numpy as np
import pytest

from iqi_sionna.layers import WLCompensator
from iqi_sionna.links import make_resource_grid

GRID, ACTIVE = make_resource_grid(4, 16, guard_carriers=1), 12
# The count of blocks; three quaternions and a power on each subcarrier; the band's three sums.
SIZE = 1 + 13 * ACTIVE + 3


@pytest.mark.slow
def test_a_model_gives_it_back_at_its_own_length_and_a_weight_holds_todays():
    y = (np.random.default_rng(0).normal(size=(2, 1, 1, 8, 16, 2)) @ [1, 1j]).astype("complex64")
    inputs = [keras.Input(batch_shape=y.shape, dtype="complex64"), keras.Input([SIZE])]
    layer = WLCompensator(GRID, stateful=True, return_state=True)
    outputs = layer(inputs[0], initial_state=inputs[1])
    assert outputs[1].shape == (2, SIZE)

    _, state = keras.Model(inputs, outputs)([y, np.zeros((2, SIZE), "float32")])
    kept = layer.state.numpy()
    assert (state.shape, kept.shape) == ((2, SIZE), (2, SIZE + 2 * ACTIVE + 1))
    assert kept[:, 0].tolist() == [4, 4]
    np.testing.assert_array_equal(kept[:, : SIZE - 3], state[:, :-3])
    # Format 1 has no sums for the pairs, and leaves out the band's weight.
    assert not kept[:, SIZE - 3 : -3].any()
    np.testing.assert_allclose(kept[:, -3:], 1e-3 * state[:, -3:], rtol=1e-6)
    with pytest.raises(ValueError, match=rf"a state \[2, {SIZE}\]"):
        layer(y, initial_state=np.zeros((3, SIZE)))
