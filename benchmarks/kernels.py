"""The kernels of one step of each recursion, in the program that XLA compiles for this device.

On a GPU each is a launch.
"""

import re
import warnings

import tensorflow as tf

from iqi_sionna.layers.core.alamouti import Quaternion
from iqi_sionna.links import DifferentialLink
from iqi_sionna.simulation.execution.devices import inspect_machine

# These only name or group values.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def kernels(receiver: str) -> list[int]:
    """For each loop of the receiver with hard decisions, those of its body and its condition."""
    link = DifferentialLink(receiver)
    detect = tf.function(lambda y: link.pipeline.detect(Quaternion(y), 1e-3), jit_compile=True)
    y = tf.zeros(link.pipeline.draw.medium.noise_shape(12))
    text = detect.experimental_get_compiler_ir(y)(stage="optimized_hlo")

    def count(name: str) -> int:
        lines = re.search(rf"^{re.escape(name)} \(.*?^}}", text, re.S | re.M)[0]
        return sum(op not in FREE for op in re.findall(r"= (?:\(.*?\)|\S+) ([\w-]+)\(", lines))

    loops = re.findall(r"condition=(%[\w.-]+), body=(%[\w.-]+)", text)
    return [count(condition) + count(body) for condition, body in loops]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(inspect_machine("auto").name)
    for name in ("wl", "pair"):
        print(f"{name}: its loops have {' and '.join(map(str, kernels(name)))} kernels a step")
