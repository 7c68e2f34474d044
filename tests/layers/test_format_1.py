"""The shorter state that version 0.1.0 stored for `wl` and `pair`."""

import keras
import numpy as np
import pytest
from support import ROOT

from iqi_sionna.backend.tensors import to_numpy
from iqi_sionna.layers import WLCompensator
from iqi_sionna.links import make_resource_grid

STORED = ROOT / "tests" / "stored" / "format-1"
GRID, ACTIVE = make_resource_grid(4, 16, guard_carriers=1), 12
# The count of blocks; three quaternions and a power on each subcarrier; the band's three sums.
SIZE = 1 + 13 * ACTIVE + 3


def test_a_call_refuses_it_and_an_upgrade_keeps_all_its_numbers():
    layer, old = WLCompensator(GRID), np.random.default_rng(0).normal(size=(2, SIZE))
    with pytest.raises(ValueError, match=rf"a state \[2, {SIZE + 2 * ACTIVE + 1}\]"):
        layer(np.ones((2, 1, 1, 8, 16), "complex64"), initial_state=old)
    new = to_numpy(layer.upgrade_state(old, num_rx_ant=1))
    assert new.shape == (2, SIZE + 2 * ACTIVE + 1)
    np.testing.assert_allclose(new[:, : SIZE - 3], old[:, :-3], rtol=1e-6)
    # Format 1 has no sums for the pairs, and leaves out the band's weight.
    assert not new[:, SIZE - 3 : -3].any()
    np.testing.assert_allclose(new[:, -3:], 1e-3 * old[:, -3:], rtol=1e-6)
    np.testing.assert_array_equal(to_numpy(layer.upgrade_state(new, num_rx_ant=1)), new)


def test_a_stored_model_loads_with_the_upgrade_of_the_state_that_it_returned():
    layer = keras.saving.load_model(STORED / "stateful.keras").get_layer("wl")
    state = layer.upgrade_state(np.load(STORED / "stateful.npz")["state"], num_rx_ant=2)
    assert to_numpy(state).any()
    np.testing.assert_allclose(layer.state.numpy(), to_numpy(state), atol=1e-6)
