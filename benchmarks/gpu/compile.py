"""Compiles the programs of `export.py` for an A100, with no GPU, and checks the memory we reckon.

Usage: compile.py FOLDER, in an environment with `requirements.txt`. Nothing is run. This XLA is
newer than TensorFlow's, so its counts are near those of a real run, not equal to them.
"""

import json
import os
import re
import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

# JAX reads these as it loads.
os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import numpy as np
from jax._src import compiler
from jax._src.interpreters import mlir
from jax._src.lib import xla_client
from jax._src.lib.mlir import ir
from jax.experimental import topologies
from report import Figures, faults, launches, table

# From NVIDIA's data sheet for the card with 80 GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


class Program(NamedTuple):
    launches: int
    temporary: int
    inputs: int
    outputs: int


@cache
def device() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 }}'
    topology = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


@cache
def compiled(path: Path) -> Program:
    """It leaves the compiled program beside the source, as `.hlo`."""
    gpu = device()
    options = compiler.get_compile_options(1, 1, device_assignment=np.array([[gpu]]))
    # TensorFlow leaves in one operation that StableHLO lacks. A reshape does the same.
    source = re.sub(
        r'"?mhlo\.copy"?[ (](%[\w#]+)\)?[^:\n]*: \(?(tensor<[^ ]*>)\)?[^\n]*',
        r"stablehlo.reshape \1 : (\2) -> \2",
        path.read_text(),
    )
    with mlir.make_ir_context():
        module, devices = ir.Module.parse(source), xla_client.DeviceList((gpu,))
        program = compiler.backend_compile_and_load(gpu.client, module, devices, options, [])
    path.with_suffix(".hlo").write_text(text := program.hlo_modules()[0].to_string())
    size = program.get_compiled_memory_stats()
    return Program(
        launches(text),
        size.temp_size_in_bytes,
        size.argument_size_in_bytes,
        size.output_size_in_bytes,
    )


def figures(case: dict[str, Any], folder: Path) -> Figures:
    """Of programs that run one after the other, and keep their outputs until the last is done."""
    programs = [compiled(folder / name) for name in case["programs"]]
    held, peak = programs[0].inputs, 0
    for program in programs:
        held += program.outputs
        peak = max(peak, held + program.temporary)
    count, temporary = sum(x.launches for x in programs), max(x.temporary for x in programs)
    return Figures(case["name"], count, temporary, peak, case["reckoned_bytes"])


if __name__ == "__main__":
    root = Path(sys.argv[1])
    rows = [figures(case, root) for case in json.loads((root / "cases.json").read_text())]
    print(table(rows))
    sys.exit("\n".join(faults(rows)) or None)
