"""A layer's settings are fixed when it is made, and any other change is noted."""

import inspect

import cloudpickle
import keras
import pytest
from layer_cases import EXPORTED, GRID, build

from iqi_sionna import ModelWarning, layers

pytestmark = pytest.mark.filterwarnings("error::iqi_sionna.ModelWarning")
SETTABLE = {
    "TxIQI": {"imbalance"},
    "RxIQI": {"imbalance"},
    "PreDistorter": {"gamma_t"},
}


@pytest.mark.parametrize("name", EXPORTED)
def test_every_setting_is_read_only_and_in_the_config(name):
    layer = build(name)
    config = layer.get_config()
    arguments = inspect.signature(type(layer)).parameters.keys() - {"kwargs"}
    # `num_bits_per_symbol` stands for PSK.
    assert arguments - config.keys() <= {"constellation"}
    for setting in (arguments | config.keys()) - {"name", "trainable", *SETTABLE.get(name, ())}:
        with pytest.raises(AttributeError, match=f"{setting} .* {name} was made: make a new one"):
            setattr(layer, setting, 1)
    assert layer.get_config() == config
    assert not layer.is_altered


def test_only_a_change_that_config_and_weights_lack_alters_a_layer():
    mixer, compensator = layers.RxIQI(stateful=True), layers.WLCompensator(GRID, stateful=True)
    compensator(mixer(keras.Input(batch_shape=(2, 1, 1, 4, 16), dtype="complex64")))
    compensator.reset_state()
    mixer.imbalance, mixer.trainable = "severe", True
    assert mixer.built and compensator.built
    assert not mixer.is_altered and not compensator.is_altered
    compensator.call = lambda y: y
    mixer.imbalance = mixer.imbalance.with_filters(skew=0.1)
    assert mixer.is_altered and compensator.is_altered


@pytest.mark.parametrize("is_sent_to_a_worker", [False, True])
def test_a_subclass_changes_its_own_attributes_but_not_our_settings(is_sent_to_a_worker):
    class Mine(layers.WLCompensator):
        def __init__(self, resource_grid, memory=0.5):
            super().__init__(resource_grid)
            self.resource_grid, self.memory, self.overfit = resource_grid, memory, 0.3
            self.remember(memory=memory)

    layer = (cloudpickle.loads(cloudpickle.dumps(Mine)) if is_sent_to_a_worker else Mine)(GRID)
    layer.calls = 1
    with pytest.warns(ModelWarning, match="memory was changed after this Mine"):
        layer.memory = 0.7
    assert (layer.calls, layer.overfit) == (1, 0.3)
    assert layer.memory == layer.get_config()["memory"] == 0.7
    with pytest.raises(AttributeError, match="make a new one"):
        layer.forgetting = 0.5
