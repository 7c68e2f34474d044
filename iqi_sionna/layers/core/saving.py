"""A user's own parts in a `.keras` file, which holds no code."""

import uuid
from collections.abc import Sequence
from typing import Any

import keras

from iqi_sionna._support.warnings import warn
from iqi_sionna.spec.parts import name_of

# What this process has saved and Keras could not find again, by a token that the file holds.
_custom_parts: dict[str, Any] = {}


def parts_config(parts: Sequence[Any]) -> list[Any]:
    """`part_config` of each. Namesakes, such as two lambdas, are numbered from the second on."""
    distinct = list({id(part): part for part in parts}.values())
    configs = {}
    for index, part in enumerate(distinct):
        earlier = sum(name_of(each) == name_of(part) for each in distinct[:index])
        suffix = f"_{earlier + 1}" if earlier else ""
        configs[id(part)] = part_config(part, name_of(part) + suffix)
    return [configs[id(part)] for part in parts]


def part_config(part: Any, name: str | None = None) -> Any:
    """JSON values for a layer, a name, or any other callable, which is known by `name`."""
    is_plain = part is None or isinstance(part, str) or hasattr(part, "get_config")
    if is_plain or part in keras.saving.get_custom_objects().values():
        return keras.saving.serialize_keras_object(part)
    name = name or name_of(part)
    known = (token for token, each in _custom_parts.items() if each is part)
    token = next(known, uuid.uuid4().hex)
    _custom_parts[token] = part
    warn(
        f"a saved model holds only the name of {name!r}, not its code. To load it in another "
        f"program, pass custom_objects={{{name!r}: ...}} to load_model"
    )
    return {"own_part": name, "token": token}


def part_from_config(config: Any) -> Any:
    """The inverse of `part_config`."""
    if not isinstance(config, dict):
        return config
    if "own_part" in config:
        name = config["own_part"]
        part = keras.saving.get_registered_object(name) or _custom_parts.get(config["token"])
    elif config.get("class_name") == "function" and isinstance(config["config"], str):
        name = config["config"]
        part = keras.saving.get_registered_object(name) or _keras_function(config)
    else:
        return keras.saving.deserialize_keras_object(config)
    if part is None:
        raise ValueError(
            f"this model needs {name!r}, and a file holds no code: pass "
            f"custom_objects={{{name!r}: ...}} to load_model"
        )
    return part


def _keras_function(config: dict[str, Any]) -> Any:
    try:
        return keras.saving.deserialize_keras_object(config)
    except (TypeError, ValueError):
        return None
