"""One branch of cycles, followed until it has a reason to end or runs onto a known one."""

from collections.abc import Iterator

import numpy as np

from ..arclength import Solution, Stepper, leaves_range
from ..atlas import Atlas
from ..chart import AT_EDGE, SPAN
from ..kinds import End
from .bifurcations import cycle_tests, find_events
from .cycle import Cycle
from .ending import Ending
from .loops import Approach
from .meeting import Landmarks, Meeting
from .record import CycleEvent, CyclePath, Vertex, distinct

# The first step is short, since nothing is known yet of the bend or of the test functions.
_FIRST_STEP = 0.1
# A step changes the logarithms on the cycle by at most 1 on average, and that of the period by at most this.
_LONGEST_STEP, _LONGEST_PERIOD_STEP = 1.0, 0.3
# In radians. Less than for equilibria, because these steps are not filled in afterwards.
_TURN = 0.2
# A branch that crosses the range has at least this many cycles, which is enough for a smooth plot.
_LEAST_CYCLES = 25
# On a logarithmic scale of the parameter, equal steps would leave its upper end bare in a plot. So none
# covers more than this share of the range.
_WIDEST_SHARE = 0.05
# A step goes this share of the way to where the cycle would shrink to nothing, so as not to pass through.
_TO_COLLAPSE = 0.7
# It goes this many times the way to the next root of a test function: past it, but not past a second one.
_TO_ROOT = 1.5
# A test function that changed by less than this in a step is level, and says nothing of a root ahead.
_LEVEL = 1e-3
# A branch has closed if it meets one of its first few cycles again, after more than twice as many.
_OPENING = 3


def follow_cycles(
    atlas: Atlas, first: Cycle, origin: End, known: Landmarks, max_steps: int
) -> tuple[CyclePath, Meeting | None]:
    """The branch from `first` on, and the known one that it ran onto, if any.

    `origin` is what lies behind it; CLOSED if the branch may return to it.
    """
    chart, vertices = first.system.chart, [Vertex.of(first)]
    events: list[CycleEvent] = []
    stepper = Stepper(min(first.asymmetry, _FIRST_STEP), turn=_TURN, parameter_step=SPAN / _LEAST_CYCLES)
    cycle, tests, longest = first, cycle_tests(first), _LONGEST_STEP
    watch, approach, opening = Ending(first), Approach(first), None
    end: End | None = None
    while end is None:
        if leaves_range(cycle.system, cycle.node):
            end = End.RANGE
        elif len(vertices) > max_steps:
            end = End.MAX_STEPS
        elif (step := _step(stepper, cycle, longest)) is None:
            end = End.RANGE if leaves_range(cycle.system, cycle.node, AT_EDGE) else End.STALLED
        elif (new := step[0]) is None:
            end = End.UNRESOLVED
        else:
            if opening is None and origin == End.CLOSED and len(vertices) > 2 * _OPENING:
                opening = Landmarks([CyclePath(chart, vertices[:_OPENING], [], (origin, origin))])
            again = opening and opening.meeting(cycle, new)
            closing = again if again and again.onward else None
            if met := closing or known.meeting(cycle, new):
                new = met.cycle
            new_tests = cycle_tests(new)
            found = find_events(cycle, new, tests, new_tests)
            events += found
            vertices += [Vertex.of(event.cycle, critical=True) for event in found]
            if closing:
                ring = [*vertices[closing.vertex :], vertices[closing.vertex]]
                return CyclePath(chart, ring, distinct(events), (origin, origin)), None
            if met:
                return CyclePath(chart, vertices, events, (origin, End.STALLED)), met
            vertices.append(Vertex.of(new))
            longest = _longest_step(step[1], cycle, new, tests, new_tests)
            end = watch.end(cycle, new)
            approach.add(new)
            cycle, tests = new, new_tests
    if end in (End.STALLED, End.UNRESOLVED) and watch.lingers(cycle):
        end = End.INFINITE_PERIOD
    if end == End.INFINITE_PERIOD and (loop := approach.loop(atlas, _further(stepper, cycle))):
        events.append(loop)
    return CyclePath(chart, vertices, events, (origin, end), (None, cycle)), None


def _further(stepper: Stepper, cycle: Cycle) -> Iterator[Cycle]:
    """The cycles that follow, for as long as they can be computed."""
    while not leaves_range(cycle.system, cycle.node):
        step = _step(stepper, cycle, _LONGEST_PERIOD_STEP / abs(cycle.node.tangent[-2]))
        if step is None or step[0] is None:
            return
        yield (cycle := step[0])


def _step(stepper: Stepper, cycle: Cycle, longest: float) -> tuple[Cycle | None, float] | None:
    """The next cycle (None if no mesh resolves it) and the length of the step; None if no step succeeds."""
    bend = [] if stepper.bend is None else [stepper.bend]
    system, (x, tangent, *bend) = cycle.system.moved(
        cycle.system.mesh.adapted(cycle.error_density), *cycle.node[:2], *bend
    )
    length = system.norm(tangent)
    stepper.bend = bend[0] / length**2 if bend else None
    start = Cycle(system, Solution(x, tangent / length))
    while (node := stepper.advance(system, start.node, longest)) is not None:
        # Past a Hopf point or a doubling, the branch would only run back along itself, half a period later.
        if system.mesh.mean((new := Cycle(system, node)).odd_part * start.odd_part).sum() > 0:
            break
        longest, stepper.bend = system.norm(node.x - x) / 2, None
    else:
        return None
    resolved = new.resolved()
    if resolved is not new:
        stepper.bend = None
    return resolved, system.norm(node.x - x)


def _longest_step(last: float, a: Cycle, b: Cycle, before: np.ndarray, after: np.ndarray) -> float:
    """A step that neither passes through zero amplitude nor far past the next root of a test function."""
    chart = b.system.chart
    slope = chart.decode(b.system.points(b.node.x)[:1])[1][0, -1] / np.ptp(chart.ranges)
    most = np.array([_LONGEST_PERIOD_STEP, _WIDEST_SHARE / slope])
    limits = [_LONGEST_STEP, *(most / np.abs(b.node.tangent[-2:]))]
    if b.asymmetry < a.asymmetry:
        limits.append(_TO_COLLAPSE * last * b.asymmetry / (a.asymmetry - b.asymmetry))
    change = (np.abs(before) - np.abs(after))[1:]
    nearing = (change > _LEVEL) & (before * after > 0)[1:]
    if nearing.any():
        # Never under half of the last step, or a test function that only grazes 0 would stop the branch.
        limits.append(last * max(_TO_ROOT * (np.abs(after[1:]) / change)[nearing].min(), 0.5))
    return min(limits)
