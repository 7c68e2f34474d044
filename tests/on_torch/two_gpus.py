"""A stand-in for two CUDA cards. A process imports it before Keras and Sionna.

Values stay in the host's memory, and each storage notes which card it is meant to be on. It refuses
what a card refuses, and counts in `waits` each time that the host would wait for one.
"""

import threading
from collections import Counter
from traceback import extract_stack

import numpy as np
import torch
import torch._dynamo
import torch.distributed.tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CARDS = ["cuda:0", "cuda:1"]
# Bytes: what the driver has left, and what PyTorch keeps of tensors that are gone.
memory = {"free": 16e9, "kept": 0}
waits = Counter()
READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero"}
# They take their second tensor from any device.
MIXING = {"copy_", "__getitem__", "__setitem__", "result_type", "_has_compatible_shallow_copy_type"}


def place(x):
    with torch._C.DisableTorchFunction():
        return "meta" if x.is_meta else getattr(x.untyped_storage(), "card", "cpu")


def put(x, device):
    with torch._C.DisableTorchFunction():
        if device in CARDS and not x.is_meta:
            x.untyped_storage().card = device
    return x


def name_of(device):
    return CARDS[0] if str(device) == "cuda" else str(device)


def wait():
    ours = [frame for frame in extract_stack() if "/iqi_sionna/" in frame.filename]
    ours = [frame for frame in ours if "/backend/" not in frame.filename]
    waits[(ours and f"{ours[-1].filename}:{ours[-1].lineno}") or "elsewhere"] += 1


def moved(x, *args, device=None, dtype=None, **_):
    for each in args:
        if isinstance(each, torch.dtype):
            dtype = each
        elif isinstance(each, str | torch.device):
            device = each
    here = place(x)
    there = here if device is None else name_of(device)
    if "meta" in (here, there):
        return x.to("meta", dtype or x.dtype)
    if there != here:
        wait()
    return put(x.to(dtype or x.dtype, copy=there != here), there)


class Cards(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), named=None):
        name, named = getattr(function, "__name__", ""), dict(named or {})
        if name == "__get__" and function.__self__.__name__ == "device":
            return torch.device(place(args[0]))
        if name in ("__get__", "__set__", "device", "_parse_to") or hasattr(function, "tags"):
            return function(*args, **named)
        if name in ("to", "cpu"):
            return moved(*args, **named) if name == "to" else moved(args[0], "cpu")
        leaves = tree_leaves((args, named))
        tensors = [x for x in leaves if torch.is_tensor(x)]
        cards = {*map(place, tensors[:1] if name in MIXING else tensors)} & {*CARDS}
        device = next(iter(cards), "cpu")
        if cards and name in ("numpy", "__array__") and not named.get("force"):
            raise TypeError(f"can't convert {device} device type tensor to numpy")
        if cards and name in (*READS, "numpy"):
            wait()
        if named.get("device") is not None:
            wanted = name_of(named["device"])
            named["device"] = "cpu" if wanted in CARDS else wanted
            if name in ("tensor", "as_tensor") and wanted in CARDS and wanted != device:
                wait()
                return put(function(*args, **named).clone(), wanted)
            device = wanted
        elif cards and name not in MIXING:
            on_host = [x for x in tensors if place(x) == "cpu" and x.dim()]
            if len(cards) > 1 or on_host or any(isinstance(x, np.ndarray) for x in leaves):
                raise RuntimeError(f"{name}: expected all tensors to be on the same device")
        outputs = function(*args, **named)
        for x in tree_leaves(outputs):
            if torch.is_tensor(x) and not any(x is each for each in tensors):
                put(x, device)
        return outputs


class _AnyGenerator(type(torch.Generator)):
    def __instancecheck__(cls, x):
        return isinstance(x, cls.__base__)


class Generator(torch.Generator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        super().__init__()


def run_with_cards(thread, run=threading.Thread.run):
    with Cards():
        run(thread)


torch.Generator, threading.Thread.run = Generator, run_with_cards
vars(torch.cuda).update(
    is_available=lambda: True,
    device_count=lambda: len(CARDS),
    init=lambda: None,
    synchronize=lambda device=None: None,
    is_current_stream_capturing=lambda: False,
    get_device_name=lambda index: f"Card {index}",
    mem_get_info=lambda device: (memory["free"], 16e9),
    memory_reserved=lambda device: memory["kept"],
    memory_allocated=lambda device: 0,
    default_generators=[Generator() for _ in CARDS],
)
Cards().__enter__()
