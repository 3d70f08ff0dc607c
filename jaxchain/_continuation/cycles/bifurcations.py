"""The bifurcations between two neighbouring cycles of a branch."""

from typing import NamedTuple

import numpy as np

from ..arclength import Solution, locate
from ..kinds import PointKind
from .cycle import NOISE, Cycle

_TURNING, _PLUS_ONE, _MINUS_ONE, _TORUS, _INVASIONS = range(5)
# A multiplier that changes sign at this size passes 1 and -1 at one value, as far as float64 can tell.
_LEAP = 1e8


class CycleEvent(NamedTuple):
    """`invader` counts among all species."""

    kind: PointKind
    cycle: Cycle
    invader: int | None = None


def cycle_tests(cycle: Cycle) -> np.ndarray:
    """The test functions, each between -1 and 1."""
    floquet = cycle.floquet
    own = [cycle.node.tangent[-1], floquet.distance_to(1), floquet.distance_to(-1), floquet.torus()]
    return np.append(own, floquet.invasion / (1 + np.abs(floquet.invasion)))


def find_events(a: Cycle, b: Cycle, before: np.ndarray, after: np.ndarray) -> list[CycleEvent]:
    """The events from `a` to `b`, in order. `before` and `after` are their `cycle_tests`."""
    clear = np.maximum(np.abs(before), np.abs(after)) > NOISE
    changed = (before * after < 0) & clear
    if not changed.any():
        return []
    # Multipliers need a finer mesh than the cycle itself, if a point is to have eight digits.
    mesh = b.system.mesh.adapted(1.4 * b.error_density)
    (_, first), (system, last) = (cycle.system.moved(mesh, *cycle.node[:2]) for cycle in (a, b))
    start, stop = (Solution(x, tangent / system.norm(tangent)) for x, tangent in (first, last))

    def root(column: int, allowed: float = 1e-3) -> Cycle | None:
        def test(node: Solution) -> float:
            return node.tangent[-1] if column == _TURNING else cycle_tests(Cycle(system, node))[column]

        node = locate(system, start, stop, test, (before[column], after[column]))
        return Cycle(system, node) if node is not None and abs(test(node)) < allowed else None

    found: list[tuple[PointKind, Cycle | None, int | None]] = []
    # In a canard the parameter all but stands still, and only the multiplier shows a fold.
    upright = min(abs(before[_TURNING]), abs(after[_TURNING])) < NOISE
    if changed[_PLUS_ONE] and changed[_TURNING]:
        found.append((PointKind.CYCLE_FOLD, root(_TURNING), None))
    elif changed[_PLUS_ONE] and min(abs(before[_PLUS_ONE]), abs(after[_PLUS_ONE])) > 10 * NOISE:
        kind = PointKind.CYCLE_FOLD if upright else PointKind.CYCLE_BRANCH_POINT
        found.append((kind, root(_PLUS_ONE), None))
    leading = a.floquet.multipliers[0].real, b.floquet.multipliers[0].real
    leaps = leading[0] * leading[1] < 0 and min(map(abs, leading)) > _LEAP
    if changed[_MINUS_ONE] and not leaps:
        found.append((PointKind.PERIOD_DOUBLING, root(_MINUS_ONE, 0.1), None))
    if changed[_TORUS] and (a.floquet.turning_pair() or b.floquet.turning_pair()):
        cycle = root(_TORUS)
        # Two real multipliers with the product 1 are no bifurcation.
        if cycle and abs(abs(cycle.floquet.turning_pair() or 0) - 1) < 1e-4:
            found.append((PointKind.TORUS, cycle, None))
    for k in np.flatnonzero(changed[_INVASIONS:]).tolist():
        found.append((PointKind.CYCLE_TRANSCRITICAL, root(_INVASIONS + k), int(system.chart.absent[k])))
    events = [CycleEvent(kind, cycle, invader) for kind, cycle, invader in found if cycle is not None]
    return sorted(events, key=lambda event: system.norm(event.cycle.node.x - start.x))
