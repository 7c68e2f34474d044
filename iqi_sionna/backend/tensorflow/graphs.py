"""What a traced TensorFlow graph tells about the code that it came from."""

import hashlib
from collections.abc import Iterable
from functools import cache
from graphlib import TopologicalSorter
from typing import Any

# Operations whose result their inputs do not decide.
_STATEFUL = ("Random", "TruncatedNormal", "Multinomial", "RngReadAndSkip", "Assign")
# Attributes that depend on the process, and not on the code.
_INCIDENTAL = ("config_proto", "executor_type", "seed", "seed2", "shared_name", "debug_name")


def count_stateful(graph: Any) -> int:
    """Count its operations that draw from a generator or set a variable."""
    return sum(name.startswith(_STATEFUL) for name in operations_in(graph))


def operations_in(graph: Any) -> list[str]:
    """Return the type of each operation, with those in its loops and its nested functions."""
    definition = graph.as_graph_def()
    bodies = [definition.node, *(each.node_def for each in definition.library.function)]
    return [node.op for body in bodies for node in body]


def computation_digest(function: Any) -> str:
    """Return a digest of a concrete function's operations, their wiring and its constants.

    Whatever Python read while it was traced is in there. Names and variables' values are not.
    """
    definition = function.graph.as_graph_def()
    library = {each.signature.name: each for each in definition.library.function}

    @cache
    def of_function(name: str) -> str:
        body = library[name]
        inputs = {each.name: str(i) for i, each in enumerate(body.signature.input_arg)}
        outputs = [body.ret[each.name] for each in body.signature.output_arg]
        return of_nodes(body.node_def, inputs, outputs)

    def of_attribute(value: Any) -> Any:
        called = [each.name for each in (value.func, *value.list.func) if each.name]
        if called:
            return [*map(of_function, called)]
        # A string is a message, with the names of tensors in it.
        return None if value.tensor.string_val else value.SerializeToString(deterministic=True)

    def of_nodes(nodes: Any, known: dict[str, str], outputs: list[str]) -> str:
        def wired(edges: Iterable[str]) -> list[tuple[str, str]]:
            return [(known[name], port) for name, _, port in (x.partition(":") for x in edges)]

        by_name = {node.name: node for node in nodes}
        inputs = {node.name: [x for x in node.input if x[0] != "^"] for node in nodes}
        before = {name: [x.partition(":")[0] for x in edges] for name, edges in inputs.items()}
        for name in TopologicalSorter(before).static_order():
            if name not in known:
                node = by_name[name]
                keys = sorted(key for key in node.attr if key[0] != "_" and key not in _INCIDENTAL)
                attributes = [(key, of_attribute(node.attr[key])) for key in keys]
                known[name] = _digest(node.op, attributes, wired(inputs[name]))
        return _digest(wired(outputs))

    inputs = {x.op.name: str(i) for i, x in enumerate(function.inputs)}
    captured = [x.numpy().tobytes() for x in function.captured_inputs if x.dtype.name != "resource"]
    return _digest(of_nodes(definition.node, inputs, [x.name for x in function.outputs]), captured)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
