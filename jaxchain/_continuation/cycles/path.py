"""One branch of cycles, followed until it has a reason to end."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arclength import Solution, Stepper, leaves_range
from ..chart import SPAN, Chart
from ..kinds import End
from .bifurcations import CycleEvent, cycle_tests, find_events
from .cycle import Cycle


class Vertex(NamedTuple):
    """What a diagram keeps of a cycle. `outline` is as in `Cycle`."""

    outline: np.ndarray
    period: float
    multipliers: np.ndarray
    stable: bool

    @classmethod
    def of(cls, cycle: Cycle, *, critical: bool = False) -> "Vertex":
        return cls(cycle.outline, cycle.period, cycle.floquet.everything(), not critical and cycle.stable)


@dataclasses.dataclass
class CyclePath:
    chart: Chart
    vertices: list[Vertex]
    events: list[CycleEvent]
    ends: tuple[End, End]
    doublings: int = 0

    def at(self, value: float) -> list[tuple[Vertex, Vertex]]:
        """The pairs of neighbouring vertices that have the parameter's `value` between them."""
        gaps = np.array([vertex.outline[0, -1] for vertex in self.vertices]) - value
        return [(self.vertices[i], self.vertices[i + 1]) for i in np.flatnonzero(gaps[:-1] * gaps[1:] <= 0)]


def lies_between(chart: Chart, period: float, peak: np.ndarray, step: Sequence[Vertex], slack: float) -> bool:
    """Whether a cycle, with the place of its maxima, looks like one on a step between two vertices."""
    peaks = chart.encode(np.array([peak, *(vertex.outline[2] for vertex in step)]))[:, :-1]
    own, *ends = np.column_stack([peaks, np.log([period, *(vertex.period for vertex in step)])])
    return bool((np.abs(own - np.mean(ends, axis=0)) <= np.ptp(ends, axis=0) + slack).all())


def follow_both_ways(cycle: Cycle, max_steps: int) -> CyclePath:
    """The whole branch through a cycle that is not at a bifurcation."""
    ahead = follow_cycles(cycle, End.CLOSED, max_steps)
    if ahead.ends[1] == End.CLOSED:
        return ahead
    turned = Cycle(cycle.system, cycle.node._replace(tangent=-cycle.node.tangent))
    back = follow_cycles(turned, ahead.ends[1], max_steps)
    vertices = back.vertices[:0:-1] + ahead.vertices
    return CyclePath(ahead.chart, vertices, back.events[::-1] + ahead.events, back.ends[::-1])


def follow_cycles(first: Cycle, origin: End, max_steps: int) -> CyclePath:
    """The branch from `first` on. `origin` is what lies behind it; CLOSED if the branch may return to it."""
    vertices = [Vertex.of(first)]
    events: list[CycleEvent] = []
    stepper = Stepper(min(first.asymmetry, 0.1), turn=0.2, parameter_step=SPAN / 25)
    cycle, tests, longest = first, cycle_tests(first), 1.0
    watch = _Ending(first)
    end: End | None = None
    while end is None:
        if leaves_range(cycle.system, cycle.node):
            end = End.RANGE
        elif len(vertices) > max_steps:
            end = End.MAX_STEPS
        elif (step := _step(stepper, cycle, longest)) is None:
            end = End.RANGE if leaves_range(cycle.system, cycle.node, 1e-5) else End.STALLED
        elif (new := step[0].resolved()) is None:
            end = End.UNRESOLVED
        else:
            if new is not step[0]:
                stepper.bend = None
            new_tests = cycle_tests(new)
            found = find_events(cycle, new, tests, new_tests)
            for event in [*found, None]:
                vertex = Vertex.of(new) if event is None else Vertex.of(event.cycle, critical=True)
                if origin == End.CLOSED and len(vertices) > 3 and _returns(first, vertices[-1], vertex):
                    return CyclePath(first.system.chart, [*vertices, vertices[0]], events, (origin, origin))
                vertices.append(vertex)
                events += [event] if event else []
            longest = _longest_step(step[1], cycle, new, tests, new_tests)
            end = watch.end(cycle, new)
            cycle, tests = new, new_tests
    # Ever longer waits between ever sharper bursts defeat any mesh in the end.
    lingers = cycle.period > 100 * watch.shortest and cycle.node.tangent[-2] > 0
    if end in (End.STALLED, End.UNRESOLVED) and (lingers or watch.period_diverges(cycle, 1e-3)):
        end = End.INFINITE_PERIOD
    return CyclePath(first.system.chart, vertices, events, (origin, end))


def _returns(first: Cycle, a: Vertex, b: Vertex) -> bool:
    """Whether a step passes the first cycle again, which was left towards higher values."""
    passes = a.outline[0, -1] < first.outline[0, -1] <= b.outline[0, -1]
    return passes and lies_between(first.system.chart, first.period, first.outline[2], (a, b), 1e-4)


def _step(stepper: Stepper, cycle: Cycle, longest: float) -> tuple[Cycle, float] | None:
    """The next cycle, on a mesh fitted to this one, and the length of the step."""
    bend = [] if stepper.bend is None else [stepper.bend]
    system, (x, tangent, *bend) = cycle.system.moved(
        cycle.system.mesh.adapted(cycle.error_density), *cycle.node[:2], *bend
    )
    length = system.norm(tangent)
    stepper.bend = bend[0] / length**2 if bend else None
    node = stepper.advance(system, Solution(x, tangent / length), longest)
    return None if node is None else (Cycle(system, node), system.norm(node.x - x))


def _longest_step(last: float, a: Cycle, b: Cycle, before: np.ndarray, after: np.ndarray) -> float:
    """A step that neither passes through zero amplitude nor far past the next root of a test function."""
    # On a logarithmic scale of the parameter, equal steps would leave its upper end bare in a plot.
    chart = b.system.chart
    slope = chart.decode(b.system.points(b.node.x)[:1])[1][0, -1] / np.ptp(chart.ranges)
    limits = [1.0, *(np.array([0.3, 0.05 / slope]) / np.abs(b.node.tangent[-2:]))]
    if b.asymmetry < a.asymmetry:
        limits.append(0.7 * last * b.asymmetry / (a.asymmetry - b.asymmetry))
    change = (np.abs(before) - np.abs(after))[1:]
    nearing = (change > 1e-3) & (before * after > 0)[1:]
    if nearing.any():
        limits.append(last * max(1.5 * (np.abs(after[1:]) / change)[nearing].min(), 0.5))
    return min(limits)


class _Ending:
    """Remembers enough of a branch to tell when it has come to an end."""

    def __init__(self, first: Cycle) -> None:
        self.shortest, self.largest = first.period, first.asymmetry
        self.shape_change = np.inf

    def period_diverges(self, cycle: Cycle, tolerance: float) -> bool:
        """Whether the cycle only lingers longer, while the parameter and its range stand still."""
        slowing, speed = cycle.node.tangent[-2:]
        settled = abs(speed) < tolerance * SPAN * slowing and self.shape_change < 1e3 * tolerance
        return bool(settled and cycle.period > 2 * self.shortest)

    def end(self, a: Cycle, b: Cycle) -> End | None:
        self.shortest, self.largest = min(self.shortest, b.period), max(self.largest, b.asymmetry)
        chart, tangent = b.system.chart, b.node.tangent
        moved = np.abs(b.outline - a.outline)[1:, chart.present] / np.ptp(b.outline, axis=0)[chart.present]
        self.shape_change = np.nan_to_num(moved, posinf=0).max() / max(np.log(b.period / a.period), 1e-300)
        if b.asymmetry < min(5e-3, 0.05 * self.largest, a.asymmetry):
            return End.HOPF if b.amplitude < 2 * b.asymmetry else End.PERIOD_DOUBLING
        # Once the cycle all but touches an equilibrium, what is left of the parameter's motion is noise.
        speeds = np.abs(b.node.extra.rates.value).max(axis=1)
        tolerance = 1e-3 if speeds.min() < 1e-6 * speeds.max() else 1e-6
        still = abs(b.node.x[-1] - a.node.x[-1]) < 10 * tolerance * SPAN
        if b.period > 1e3 * self.shortest or (still and self.period_diverges(b, tolerance)):
            return End.INFINITE_PERIOD
        if np.abs(b.values[..., ~chart.log]).max(initial=0) > 30 or b.values.max() > 200:
            return End.UNBOUNDED
        # A species vanishes when its whole course sinks, and neither period nor parameter changes any more.
        sinking = chart.log & (b.system.values(tangent).max(axis=(0, 1)) < -0.1)
        return End.BOUNDARY if sinking.any() and np.abs(tangent[-2:]).max() < 1e-4 else None
