"""A link's arguments as JSON values, and back."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import keras
import numpy as np

from iqi_sionna.channels.catalog import channel_from_config
from iqi_sionna.channels.recipe import channel_config
from iqi_sionna.layers.core.layout import BlockLayout
from iqi_sionna.layers.core.saving import part_config, part_from_config, parts_config

_CHAINS = ("tx_impairments", "rx_impairments")
_COMPLEX = "real_and_imaginary"


def link_config(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the config of a link with these arguments. Its `resource_grid` is a `BlockLayout`."""
    others = dict(arguments)
    channel = channel_config(others.pop("channel_model"))
    if channel is None:
        raise ValueError(
            "a link can only be saved whole with a TappedDelayLine, or a channel as "
            "make_channel() gave it, since Sionna's models cannot be stored: use save_weights()"
        )
    at_tx, at_rx = map(others.pop, _CHAINS)
    receiver, *parts = parts_config([others.pop("receiver"), *at_tx, *at_rx])
    options = {name: _option_config(x) for name, x in others.pop("receiver_options").items()}
    others["resource_grid"] = others["resource_grid"].get_config()
    return {
        **keras.saving.serialize_keras_object(others),
        "tx_impairments": parts[: len(at_tx)],
        "rx_impairments": parts[len(at_tx) :],
        "receiver": receiver,
        "receiver_options": options,
        "channel_model": _plain(channel),
    }


def link_arguments(config: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments of the link that has this config. Older configs omit empty chains."""
    own: dict[str, Any] = {name: [*map(part_from_config, config.get(name, []))] for name in _CHAINS}
    own["receiver"] = part_from_config(config["receiver"])
    own["receiver_options"] = {k: _option(x) for k, x in config["receiver_options"].items()}
    config = keras.saving.deserialize_keras_object({**config, **dict.fromkeys(own)}) | own
    config["channel_model"] = channel_from_config(config["channel_model"], config["precision"])
    return {**config, "resource_grid": BlockLayout(**config["resource_grid"])}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    return value.item() if isinstance(value, np.generic) else value


def _option_config(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(map(_is_complex, value)):
        return [*map(_option_config, value)]
    if _is_complex(value):
        return {_COMPLEX: [np.asarray(value).real.tolist(), np.asarray(value).imag.tolist()]}
    with suppress(TypeError):
        return part_config(value) if callable(value) else keras.saving.serialize_keras_object(value)
    return part_config(value)


def _is_complex(value: Any) -> bool:
    return isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))


def _option(config: Any) -> Any:
    if isinstance(config, dict) and _COMPLEX in config:
        real, imag = map(np.array, config[_COMPLEX])
        return real + 1j * imag
    return [*map(_option, config)] if isinstance(config, list) else part_from_config(config)
