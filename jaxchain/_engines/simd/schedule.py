"""The order of a step's operations, in blocks: LLVM schedules one long block badly, and spills."""

from ..._graph.graph import Node

_CYCLES = {"div": 13, "sqrt": 20, "fma": 4, "mul": 3, "bitcast": 0, "neg": 0}  # until the result is ready
_USUAL_CYCLES = 2
_NARROW = 1.8  # operations for each cycle of the longest chain


def blocks(work: list[Node]) -> list[list[Node]]:
    """`work` has each node after its arguments, and so has the result.

    A narrow step waits on its longest chain, so that goes first and the rest fills the gaps. A wide one
    would then run out of registers, and keeps the order in which it was written.
    """
    to_end = dict.fromkeys(work, 0)
    for node in reversed(work):
        for arg in node.args:
            if arg in to_end:
                to_end[arg] = max(to_end[arg], to_end[node] + _CYCLES.get(node.op, _USUAL_CYCLES))
    size = 180
    if len(work) < _NARROW * max(to_end.values(), default=0):
        work, size = sorted(work, key=lambda node: -to_end[node]), 60
    return [work[first : first + size] for first in range(0, len(work), size)]
