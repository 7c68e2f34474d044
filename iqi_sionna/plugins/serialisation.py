"""Takes registered receivers to a worker, which has not run the user's program."""

import pickle
from collections.abc import Iterable

import cloudpickle

from iqi_sionna._support.warnings import warn
from iqi_sionna.plugins.digest import code_digest, is_in_script, module_values
from iqi_sionna.plugins.registry import registered

Packed = dict[str, bytes]


def pack(names: Iterable[str]) -> Packed | None:
    """Those of these receivers that are not built in, or `None` if one cannot be pickled."""
    try:
        chosen = {name: registered[name] for name in {*names} & registered.keys()}
        return {name: cloudpickle.dumps((x, module_values(x.build))) for name, x in chosen.items()}
    except (TypeError, ValueError, AttributeError, pickle.PicklingError):
        return None


def unpack(packed: Packed) -> None:
    """Register what the run's own process has packed."""
    for name, data in packed.items():
        try:
            receiver, values = pickle.loads(data)
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"a worker cannot import receiver {name!r}: {error}. Install its module there, or "
                "start the workers in its folder"
            ) from None
        defaults = {option.name: option.default for option in receiver.options}
        if (
            not is_in_script(receiver.build)
            and code_digest(receiver.build, defaults) != receiver.code
        ):
            raise ValueError(
                f"a worker has another version of receiver {name!r} or of its weights' file. If "
                "you have changed it, start this program and any Dask workers anew"
            )
        for variable, _ in sorted(values.items() - module_values(receiver.build).items()):
            warn(
                f"a worker imports receiver {name!r} anew, and so does not have the value that "
                f"this program gave its module's {variable}. Make that an option of the receiver"
            )
        registered[name] = receiver
