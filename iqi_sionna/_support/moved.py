"""Keeps the module paths of earlier releases importable: programs, models and pickles name them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# For each folder, the modules that it took from the folder before the colon. `old=new` marks one
# that has another name now, and one that was split is listed for each of its homes.
_MOVES = {
    ":_support": "limits _checks=checks",
    ":model": "circularity constellation delay_profile imbalance impairments numerology receivers "
    "sampling setting sync=link_spec",
    ":layers.core": "alamouti",
    "layers:layers.core": "base layout psk recurrent rx_image soft_decisions",
    "layers:layers.hardware": "iq_imbalance",
    "layers:layers.differential": "differential_encoder=encoder differential_detector=detector "
    "genie_detector=genie",
    "layers:layers.compensators": "wl_compensator=wl wl_cell=rls pb_compensator=pb pb_estimators "
    "rx_only_compensator=rx_only estimates",
    "layers:layers.pair": "pair_detector=detector",
    "layers:layers.coherent": "alamouti_encoder=encoder alamouti_combiner=combiner pilots "
    "ls_detector coherent_detector=detector coherent_wl_detector=wl_detector",
    "simulation:simulation.spec": "experiment experiment_file overlays schema settings values "
    "statistics=stop",
    "simulation:simulation.output": "plots plots=drawing results statistics tables",
    "simulation:simulation.execution": "link_sweep runner sizing store=folder engine=counter",
    "simulation.execution:simulation.execution": "adding=merging facts=link_info groups=plan "
    "link_counter=counter lock=folder stage_counter=counter store=folder",
    "simulation.execution:model": "revisions",
    "links:links": "building=stage faded_frames=stages own_parts=custom_parts "
    "own_receiver=custom_receiver",
    "links:model": "link_warnings",
    "plugins:plugins": "travel=serialisation",
}


def _path(*parts: str) -> str:
    return ".".join(filter(None, ("iqi_sionna", *parts)))


MOVED: dict[str, list[str]] = {}
for _folders, _modules in _MOVES.items():
    _old, _new = _folders.split(":")
    for _names in (module.split("=") for module in _modules.split()):
        MOVED.setdefault(_path(_old, _names[0]), []).append(_path(_new, _names[-1]))


def released_path(module: str) -> str:
    """Where this module was first released."""
    return next((old for old, homes in MOVED.items() if module in homes), module)


def moved_module(name: str) -> ModuleType:
    """The package's `__getattr__`, for `iqi_sionna.imbalance` without an import of its own."""
    if _path(name) not in MOVED:
        raise AttributeError(f"module 'iqi_sionna' has no attribute {name!r}")
    return importlib.import_module(_path(name))


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [importlib.import_module(home) for home in MOVED[module.__name__]]
        if len(homes) == 1:
            # The very module, so that what a program sets on it has its effect.
            sys.modules[module.__name__] = homes[0]
        for names in map(vars, homes):
            vars(module).update({key: names[key] for key in names if not key.startswith("__")})


sys.meta_path.append(_Finder())
