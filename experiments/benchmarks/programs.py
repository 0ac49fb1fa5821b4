"""Counting what a program does without running it: its kernels, its waits and its arithmetic."""

import math
import re
from collections import Counter
from typing import Any

from jax.extend import core

# These instructions only rename memory, so they launch nothing.
BOOKKEEPING = {
    "add-dependency", "after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier",
    "parameter", "partition-id", "tuple",
}  # fmt: skip
INSTRUCTION = re.compile(r"= (?:\(.*?\)|\S+) ([a-z-]+)\(")
CALLEE = re.compile(
    r"(?:body=|to_apply=|_computation=|computations=\{|, (?=%[\w.-]+[,}]))%([\w.-]+)"
)
SOLVER = re.compile(r'custom_call_target="[^"]*(solver|eigh|syev|lapack)', re.IGNORECASE)


def kernels(hlo: str) -> Counter:
    """Count the `launches` in sequence of a compiled program, its `solvers` and its `waits`.

    The host waits for the device at every branch, where the longer side counts here, and in each
    round of a loop of unknown length, which counts as one round.
    """
    totals: dict[str, Counter] = {}
    for line in hlo.splitlines():  # a computation is printed before those that call it
        if heading := re.match(r"(?:ENTRY )?%([\w.-]+) .*\{$", line):
            total = totals[heading[1]] = Counter()
        elif (found := INSTRUCTION.search(line)) and found[1] not in BOOKKEEPING:
            if found[1] in ("while", "conditional", "call"):
                callees = [totals[name] for name in CALLEE.findall(line) if name in totals]
                longest = max(callees, key=lambda callee: callee["launches"])
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                times = int(known[1]) if known else 1
                total.update({what: n * times for what, n in longest.items()})
                total["waits"] += found[1] != "call" and not known
            else:
                total.update(launches=1, solvers=bool(SOLVER.search(line)))
    return total  # the entry comes last


def flops(jaxpr: core.Jaxpr) -> float:
    """Count two for each term of a matmul, and one for each number that anything else handles."""
    return sum(map(_flops_of, jaxpr.eqns))


def _flops_of(equation: Any) -> float:
    if inner := list(core.jaxprs_in_params(equation.params)):
        return equation.params.get("length", 1) * max(map(flops, inner))
    name, size = equation.primitive.name, sum(out.aval.size for out in equation.outvars)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return 2 * size * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    moves_memory = re.search("broadcast|reshape|squeeze|slice|scatter|transpose|stop_grad", name)
    return 0 if moves_memory else equation.invars[0].aval.size if "reduce" in name else size
