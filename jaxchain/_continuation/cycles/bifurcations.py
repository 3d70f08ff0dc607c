"""The bifurcations between two neighbouring cycles of a branch."""

from collections.abc import Callable

import numpy as np

from ..kinds import PointKind
from .cycle import Cycle
from .floquet import NOISE
from .record import CycleEvent
from .step import Step

_TURNING, _PLUS_ONE, _MINUS_ONE, _TORUS, _INVASIONS = range(5)
# A multiplier that changes sign at this size passes 1 and -1 at one value, as far as float64 can tell.
_LEAP = 1e8
# A test function that is larger than this where it changes sign has jumped, and has no root there.
_ZERO = 1e-3
# The same for a period doubling. The multiplier can sweep past -1 so fast that rounding keeps it off.
_STEEP_ZERO = 0.1
# A doubled cycle is born with a multiplier of 1, and a mesh whose halves differ turns that birth into a fold.
# Its halves then differ by less than this, which is about the cube root of the mesh's error.
_NEWBORN = 2e-3
# At a torus point the complex pair is this close to the unit circle.
_ON_CIRCLE = 1e-4


def cycle_tests(cycle: Cycle) -> np.ndarray:
    """The test functions, each between -1 and 1."""
    floquet = cycle.floquet
    own = [cycle.node.tangent[-1], floquet.distance_to(1), floquet.distance_to(-1), floquet.torus()]
    leading = floquet.invasion.real[[block.start for block in cycle.system.chart.blocks.values()]]
    return np.append(own, leading / (1 + np.abs(leading)))


def find_events(a: Cycle, b: Cycle, before: np.ndarray, after: np.ndarray) -> list[CycleEvent]:
    """The events from `a` to `b`, in order. `before` and `after` are their `cycle_tests`."""
    clear = np.maximum(np.abs(before), np.abs(after)) > NOISE
    changed = (before * after < 0) & clear
    if not changed.any():
        return []
    step, found = Step(a, b), []

    def add(
        kind: PointKind,
        column: int,
        allowed: float = _ZERO,
        invader: int | None = None,
        holds: Callable[[Cycle], bool] = bool,
    ) -> None:
        def test(cycle: Cycle) -> float:
            return cycle.node.tangent[-1] if column == _TURNING else cycle_tests(cycle)[column]

        ends = (before[column], after[column])
        if (rough := step.root(test, ends)) is not None and holds(rough):
            cycle, error = step.refined(rough, test, ends)
            if min(abs(test(rough)), abs(test(cycle))) < allowed:
                found.append((step.along(rough), CycleEvent(kind, cycle, invader, error)))

    # In a canard the parameter all but stands still, and only the multiplier shows a fold.
    upright = min(abs(before[_TURNING]), abs(after[_TURNING])) < NOISE
    if changed[_PLUS_ONE] and changed[_TURNING]:
        add(PointKind.CYCLE_FOLD, _TURNING, holds=_is_grown)
    elif changed[_PLUS_ONE] and min(abs(before[_PLUS_ONE]), abs(after[_PLUS_ONE])) > 10 * NOISE:
        add(PointKind.CYCLE_FOLD if upright else PointKind.CYCLE_BRANCH_POINT, _PLUS_ONE, holds=_is_grown)
    leading = a.floquet.multipliers[0].real, b.floquet.multipliers[0].real
    leaps = leading[0] * leading[1] < 0 and min(map(abs, leading)) > _LEAP
    if changed[_MINUS_ONE] and not leaps:
        add(PointKind.PERIOD_DOUBLING, _MINUS_ONE, _STEEP_ZERO)
    if changed[_TORUS] and (a.floquet.turning_pair() or b.floquet.turning_pair()):
        add(PointKind.TORUS, _TORUS, holds=_turns_on_circle)
    chart = b.system.chart
    for column, block in enumerate(chart.blocks.values(), _INVASIONS):
        if changed[column]:
            add(PointKind.CYCLE_TRANSCRITICAL, column, invader=int(chart.absent[block.start]))
    return [event for _, event in sorted(found, key=lambda pair: pair[0])]


def _is_grown(cycle: Cycle) -> bool:
    return cycle.asymmetry > _NEWBORN


def _turns_on_circle(cycle: Cycle) -> bool:
    """Two real multipliers with the product 1 are no bifurcation."""
    return abs(abs(cycle.floquet.turning_pair() or 0) - 1) < _ON_CIRCLE
