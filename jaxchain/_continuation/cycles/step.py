"""The cycle, between two neighbours on a branch, at which a test function is 0."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arclength import Solution, locate
from .cycle import Cycle
from .mesh import MOST_INTERVALS

Test = Callable[[Cycle], float]

# A point is done when halving every interval moves the parameter by less than this share of its size.
SETTLED = 1e-7
# Multipliers need a finer mesh than the cycle itself. With this, the first halving mostly just confirms.
_FINER = 1.4
_MOST_HALVINGS = 4
# The search for a bracket widens by this factor: from rounding to a whole step in under ten tries.
_WIDENING = 8.0


class Step:
    """Two neighbouring cycles, on one mesh."""

    def __init__(self, a: Cycle, b: Cycle) -> None:
        mesh = b.system.mesh.adapted(_FINER * b.error_density)
        (_, first), (self.system, last) = (cycle.system.moved(mesh, *cycle.node[:2]) for cycle in (a, b))
        self.start, self.stop = (Solution(x, v / self.system.norm(v)) for x, v in (first, last))
        self.length = self.system.norm(self.stop.x - self.start.x)
        self._reach = abs(b.value - a.value)

    def along(self, cycle: Cycle) -> float:
        """How far from the start a result of `root` lies."""
        return self.system.norm(cycle.node.x - self.start.x)

    def root(self, test: Test, ends: Sequence[float]) -> Cycle | None:
        """Where `test` changes sign. `ends` are its values at the two cycles."""
        node = locate(self.system, self.start, self.stop, lambda node: test(Cycle(self.system, node)), ends)
        return node and Cycle(self.system, node)

    def refined(self, cycle: Cycle, test: Test, ends: Sequence[float]) -> tuple[Cycle, float]:
        """The root again, on finer meshes until it stays put, and its last move as a share of its size."""
        slope, error = (ends[1] - ends[0]) / self.length, np.inf
        size = max(abs(cycle.value), self._reach)
        for _ in range(_MOST_HALVINGS):
            if (finer := self._root_near(cycle, test, slope)) is None:
                break
            cycle, error = finer, abs(finer.value - cycle.value) / size
            if error < SETTLED or len(cycle.system.mesh.widths) > 2 * MOST_INTERVALS:
                break
        # If no finer mesh confirms it, all that is known is the step that holds it.
        return cycle, min(error, self._reach / size)

    def _root_near(self, cycle: Cycle, test: Test, slope: float) -> Cycle | None:
        """The root on a mesh twice as fine. It may have moved out of the step, so it is bracketed anew."""
        system, (x, tangent) = cycle.system.moved(cycle.system.mesh.halved(), *cycle.node[:2])
        normal = system.weights * tangent
        if (centre := system.correct(x, normal)) is None:
            return None
        value = test(Cycle(system, centre))
        shift = -value / slope
        if abs(shift) < SETTLED / 10:
            return Cycle(system, centre)
        shift = np.clip(2 * shift, -self.length / 2, self.length / 2)
        while abs(shift) < self.length:
            node = system.correct(centre.x + shift * centre.tangent, normal)
            if node is not None and (other := test(Cycle(system, node))) * value < 0:
                (a, first), (b, last) = [(centre, value), (node, other)][:: 1 if shift > 0 else -1]
                node = locate(system, a, b, lambda node: test(Cycle(system, node)), (first, last))
                return node and Cycle(system, node)
            shift *= _WIDENING
        return None
