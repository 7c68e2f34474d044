"""What a compiled program tells about its cost on a GPU, and whether we reckon with it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# These only name, group or choose values. Any other operation starts a kernel, or a copy.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"after-all", "copy-done", "async-done", "add-dependency"}
_OPERATION = re.compile(r" = (?:\(.*?\)|\S+) ([\w-]+)\(")
# What a loop of unknown length counts as: the decoder's limit. A gradient's loops are longer.
UNKNOWN_TRIPS = 20


class Figures(NamedTuple):
    name: str
    launches: int
    # In bytes. The peak has the inputs and outputs too.
    temporary: int
    peak: int
    # `None` where the runner does not choose the batch.
    reckoned: float | None


def launches(hlo: str) -> int:
    """The kernels that one run of a program starts, from its text after optimisation."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*\{\n((?:.+\n)*?)\}", hlo, re.MULTILINE))

    def within(name: str) -> int:
        return sum(map(of_line, bodies[name].splitlines()))

    def of_line(line: str) -> int:
        def called(role: str) -> int:
            return sum(map(within, re.findall(rf"{role}=(%[\w.-]+)", line)))

        operation = match[1] if (match := _OPERATION.search(line)) else "constant"
        if operation == "call":
            return called("to_apply")
        if operation != "while":
            return operation not in _FREE
        if trips := re.search(r'known_trip_count":\{"n":"(\d+)"', line):
            return int(trips[1]) * called("body")
        return UNKNOWN_TRIPS * (called("body") + called("condition"))

    return within("ENTRY")


def table(rows: Sequence[Figures]) -> str:
    """In Markdown."""
    lines = ["| link | launches | temporary, GB | peak, GB | reckoned, GB |", "|---" * 5 + "|"]
    for name, count, *sizes in rows:
        cells = ("" if size is None else f"{size / 1e9:.2f}" for size in sizes)
        lines.append(f"| {name} | {count:,} | {' | '.join(cells)} |")
    return "\n".join(lines)


def faults(rows: Sequence[Figures]) -> list[str]:
    """Too little would run out of memory, and too much wastes half the card."""
    return [
        f"{x.name}: we reckon {x.reckoned / x.peak:.2f} times the compiler's figure, not 1 to 2"
        for x in rows
        if x.reckoned is not None and not x.peak <= x.reckoned <= 2 * x.peak
    ]
