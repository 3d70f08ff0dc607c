"""Every branch of cycles that Hopf points and simulations lead to, each followed once."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..atlas import Atlas
from ..chart import Chart
from ..equilibrium_branches import Event
from ..kinds import End, PointKind
from ..normal_form import hopf_form
from ..reported import resting_outputs
from ..spectrum import spectrum
from .by_simulation import find_laps
from .cycle import Cycle
from .meeting import Landmarks, Meeting
from .path import follow_cycles
from .record import CycleEvent, CyclePath, Vertex, signature
from .switching import from_doubling, from_hopf, from_invasion, halved, invaded_chart, without_vanishing

# Near a homoclinic orbit there can be infinitely many period doublings, each with a branch of its own.
# So all branches together get this many times the steps that one may take.
_BUDGET = 4
# A simulated cycle is taken for a known one if its signature is this close, which spares solving for it.
_ALIKE = 0.01


@dataclasses.dataclass(eq=False)
class _Birth:
    """A bifurcation at which a branch of cycles on the face of `chart` starts, or ends."""

    kind: End
    chart: Chart
    vertex: Vertex
    first: Callable[[], Cycle | None]
    event: CycleEvent | None = None


def find_cycles(
    atlas: Atlas, hopfs: list[Event], equilibria: np.ndarray, doublings: int, max_steps: int
) -> tuple[list[CyclePath], list[str]]:
    """The branches, and a note on each that could not be followed. `equilibria` are places to search from."""
    family = _Family(atlas, doublings, max_steps, [_hopf_birth(event) for event in hopfs])
    family.complete()
    for lap in find_laps(atlas, equilibria):
        if family.exhausted or family.resembles(lap.chart, lap.times[-1], lap.peak(), stable=True):
            continue
        cycle = lap.cycle()
        if cycle is not None and not family.resembles(lap.chart, cycle.period, cycle.outline[2], stable=True):
            family.follow_through(cycle)
            family.complete()
    if family.exhausted:
        family.notes.append("There are too many branches of cycles; lower doublings or raise max_steps.")
    return family.paths, family.notes


@dataclasses.dataclass
class _Family:
    """The branches so far, and the bifurcations from which more will start."""

    atlas: Atlas
    doublings: int
    max_steps: int
    waiting: list[_Birth]
    paths: list[CyclePath] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    events: list[CycleEvent] = dataclasses.field(default_factory=list)

    @property
    def exhausted(self) -> bool:
        return sum(len(path.vertices) for path in self.paths) > _BUDGET * self.max_steps

    def complete(self) -> None:
        """Follow every branch that the known ones lead to."""
        while not self.exhausted:
            # A branch comes before those born from it, so that its doublings are counted by then.
            if (parent := self._next_parent()) is not None:
                self.follow_through(parent)
            elif due := [birth for birth in self.waiting if self._doublings_of(birth) <= self.doublings]:
                self._follow_birth(min(due, key=lambda birth: (birth.chart.size, self._doublings_of(birth))))
            else:
                break

    def follow_through(self, cycle: Cycle) -> None:
        """Add the branch through a cycle that is not at a bifurcation."""
        ahead, front = self._follow(cycle, End.CLOSED)
        if ahead.ends[1] == End.CLOSED:
            return self._add(ahead, [])
        turned = Cycle(cycle.system, cycle.node._replace(tangent=-cycle.node.tangent))
        back, rear = self._follow(turned, End.STALLED)
        path = back.reversed().then(ahead, 1)
        if front and rear and front.path is rear.path:
            known, start = front.rest()
            stop = len(known.vertices) - 1 - rear.rest()[1]
            if stop > start:  # it bridges the two ends of the known branch; if not, it lies within it
                known = dataclasses.replace(known, vertices=known.vertices[: stop + 1])
                ring = path.then(known, start)
                ring.vertices.append(ring.vertices[0])
                self._add(dataclasses.replace(ring, ends=(End.CLOSED,) * 2, tips=(None, None)), [front])
            return None
        path = path.then(*front.rest()) if front else path
        path = path.reversed().then(*rear.rest()).reversed() if rear else path
        return self._add(path, [met for met in (front, rear) if met])

    def _follow(self, first: Cycle, origin: End) -> tuple[CyclePath, Meeting | None]:
        known = Landmarks([path for path in self.paths if path.chart is first.system.chart])
        return follow_cycles(self.atlas, first, origin, known, self.max_steps)

    def _follow_birth(self, birth: _Birth) -> None:
        self.waiting.remove(birth)
        if (first := birth.first()) is None:
            at = f"{self.atlas.field.names[0]} = {birth.vertex.value:.6g} ({birth.kind})"
            self.notes.append(f"The cycles born at {at} could not be followed.")
            return
        path, met = self._follow(first, birth.kind)
        path.vertices.insert(0, birth.vertex)
        path.doublings = self._doublings_of(birth)
        if met is not None:
            path = path.then(*met.rest())
        self._add(path.reversed() if met and not met.onward else path, [met] if met else [])

    def _add(self, path: CyclePath, absorbed: Sequence[Meeting]) -> None:
        """Put the path in the place of those that it holds, and queue what is born on it."""
        at = min((self.paths.index(met.path) for met in absorbed), default=len(self.paths))
        self.paths = [old for old in self.paths if not any(old is met.path for met in absorbed)]
        self.paths.insert(at, path)
        new = [event for event in path.events if not any(map(event.is_same, self.events))]
        self.events += new
        births = [birth for event in new if (birth := _event_birth(self.atlas, event))]
        # A birth at which a known branch ends goes first, since it settles that branch's doublings.
        ending = [birth for birth in births if self._resembles_birth(birth)]
        self.waiting = [*ending, *self.waiting, *(birth for birth in births if birth not in ending)]

    def _resembles_birth(self, birth: _Birth) -> bool:
        tips = [path.vertices[side] for path in self.paths if path.chart is birth.chart for side in (0, -1)]
        return any(abs(np.log(tip.period / birth.vertex.period)) < _ALIKE for tip in tips)

    def _doublings_of(self, birth: _Birth) -> int:
        if (event := birth.event) is None:
            return 0
        parents = (path for path in self.paths if any(e is event or e.is_same(event) for e in path.events))
        return next(parents).doublings + (birth.kind == End.PERIOD_DOUBLING)

    def _next_parent(self) -> Cycle | None:
        """A cycle of an unknown branch, on which a known one has ended by a doubling or an invasion."""
        for path in self.paths:
            for side, (tip, end) in enumerate(zip(path.tips, path.ends, strict=True)):
                if tip is None or end not in (End.PERIOD_DOUBLING, End.BOUNDARY):
                    continue
                path.tips = (path.tips[0], None) if side else (None, path.tips[1])
                cycle = halved(tip) if end == End.PERIOD_DOUBLING else without_vanishing(self.atlas, tip)
                if cycle and not self.resembles(cycle.system.chart, cycle.period, cycle.outline[2]):
                    return cycle
        return None

    def resembles(self, chart: Chart, period: float, peak: np.ndarray, *, stable: bool = False) -> bool:
        """Whether a cycle looks known. A `stable` one may also lie past the last doubling to follow."""
        own = signature(chart, peak, period)[:-1]
        for path in self.paths:
            for step in path.at(peak[-1]) if path.chart is chart else ():
                ends = [signature(chart, vertex.outline[2], vertex.period)[:-1] for vertex in step]
                if (np.abs(own - np.mean(ends, axis=0)) <= np.ptp(ends, axis=0) + _ALIKE).all():
                    return True
                if stable and path.doublings >= self.doublings and _has_flipped(*step):
                    return True
        return False


def _has_flipped(*vertices: Vertex) -> bool:
    return any(((v.multipliers.real < -1) & (v.multipliers.imag == 0)).any() for v in vertices)


def _hopf_birth(event: Event) -> _Birth:
    chart, x = event.chart, event.x[None]
    omega = hopf_form(chart, x).omega[0]
    exponents = spectrum(chart, x).values[0]
    exponents = np.delete(exponents, np.abs(exponents - 1j * omega).argmin())
    multipliers = np.exp(2 * np.pi / omega * np.sort(exponents)[::-1])
    outline, outputs = np.repeat(chart.places(x), 3, axis=0), resting_outputs(chart.field, chart.places(x))[0]
    vertex = Vertex(outline, 2 * np.pi / omega, multipliers, False, True, outputs)
    return _Birth(End.HOPF, chart, vertex, functools.partial(from_hopf, chart, event.x))


def _event_birth(atlas: Atlas, event: CycleEvent) -> _Birth | None:
    cycle, vertex = event.cycle, Vertex.of(event.cycle, critical=True)
    if event.kind == PointKind.PERIOD_DOUBLING:
        vertex = vertex._replace(period=2 * vertex.period, multipliers=vertex.multipliers**2)
        first = functools.partial(from_doubling, cycle)
        return _Birth(End.PERIOD_DOUBLING, cycle.system.chart, vertex, first, event)
    if event.invader is None:
        return None
    chart = invaded_chart(atlas, cycle, event.invader)
    first = functools.partial(from_invasion, cycle, chart)
    return _Birth(End.BOUNDARY, chart, vertex, first, event) if atlas.wants(chart) else None
