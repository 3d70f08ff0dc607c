"""Every branch of cycles that Hopf points and simulations lead to, each followed once."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ..chart import SPAN, Atlas, Chart
from ..equilibrium_branches import Event
from ..kinds import End, PointKind
from ..normal_form import hopf_form
from ..spectrum import spectrum
from .bifurcations import CycleEvent
from .by_simulation import find_laps
from .collocation import Collocation
from .cycle import Cycle
from .mesh import Mesh
from .path import CyclePath, Vertex, follow_both_ways, follow_cycles, lies_between


def from_hopf(chart: Chart, x: np.ndarray) -> Cycle | None:
    mesh, form = Mesh.uniform(), hopf_form(chart, x[None])
    wave = (form.vector[0] * np.exp(2j * np.pi * mesh.times[..., None])).real
    system = Collocation(chart, mesh, x[:-1])
    centre = system.pack(np.broadcast_to(x[:-1], wave.shape), np.log(2 * np.pi / form.omega[0]), x[-1])
    return _branch_off(system, centre, wave)


def from_doubling(cycle: Cycle) -> Cycle | None:
    if (flip := cycle.system.flip(cycle.node)) is None:
        return None
    system = Collocation(cycle.system.chart, cycle.system.mesh.twice(), cycle.values)
    log_period, parameter = cycle.node.x[-2:]
    twice = system.pack(np.concatenate([cycle.values] * 2), log_period + np.log(2), parameter)
    return _branch_off(system, twice, np.concatenate([flip, -flip]))


def _branch_off(system: Collocation, x: np.ndarray, shape: np.ndarray) -> Cycle | None:
    """The cycle a short way from `x` in the direction `shape`: short enough to skip nothing."""
    direction = system.pack(shape / np.abs(shape).max(), 0, 0)
    direction /= system.norm(direction)
    found = None
    for distance in (1e-2, 2e-3, 4e-4, 8e-5, 1e-5):
        guess = x + distance * direction
        node = system.correct(guess, system.weights * direction)
        if node is not None and 0 < node.x[-1] < SPAN:
            found = Cycle(system, node)
            if system.norm(node.x - guess) < 0.2 * distance:
                break
    return found and found.resolved()


def invaded_chart(atlas: Atlas, chart: Chart, invader: int) -> Chart:
    return atlas.chart(np.isin(np.arange(chart.count), [*chart.present, invader]))


def from_invasion(cycle: Cycle, chart: Chart, invader: int) -> Cycle | None:
    """The cycle on the larger face of `chart`, with a little of the invader."""
    old, mesh = cycle.system.chart, cycle.system.mesh
    column = int(np.searchsorted(chart.present, invader))
    before = cycle.system.points(cycle.node.x)
    points = chart.encode(old.decode(before)[0])
    # Copied, because an abundance may be too small to come back from its exponential.
    points[:, np.setdiff1d(np.flatnonzero(chart.log), column)] = before[:, np.flatnonzero(old.log)]
    rate = cycle.node.extra.rates.invasion[:, np.searchsorted(old.absent, invader)]
    shape = cycle.period * mesh.integral(rate.reshape(*mesh.times.shape, 1)).ravel()
    # The invader's unit of abundance is found by trying them all at its peak.
    trials = np.repeat(points[shape.argmax(), None], 280, axis=0)
    trials[:, column] = np.arange(-140, 140)
    rates = chart.rates(trials).value
    felt = ~(cycle.period * np.abs(rates - rates[0]).max(axis=1) < 1e-2)
    if felt[0] or not felt.any():
        return None
    for level in trials[felt.argmax(), column] - np.array([1, 4, 7]):
        points[:, column] = shape - shape.max() + level
        system = Collocation(chart, mesh, points[:, :-1])
        guess = system.pack(points[:, :-1], *cycle.node.x[-2:])
        normal = system.pack(mesh.weights * (np.arange(chart.size) == column), 0, 0)
        node = system.correct(guess, normal)
        if node is not None and 0 < node.x[-1] < SPAN and abs(node.x[-1] - guess[-1]) < 1e-2:
            return Cycle(system, node).resolved()
    return None


# Near a homoclinic orbit there can be infinitely many period doublings, each with a branch of its own.
# So all branches together get this many times the steps that one may take.
_BUDGET = 4


@dataclasses.dataclass(eq=False)
class _Birth:
    """A bifurcation at which a branch of cycles on the face of `chart` starts, or ends."""

    kind: End
    chart: Chart
    vertex: Vertex
    doublings: int
    first: Callable[[], Cycle | None]


def find_cycles(
    atlas: Atlas, hopfs: list[Event], equilibria: np.ndarray, doublings: int, max_steps: int
) -> tuple[list[CyclePath], list[str]]:
    """The branches, and a note on each that could not be followed. `equilibria` are places to search from."""
    family = _Family(atlas, doublings, max_steps, [_hopf_birth(event) for event in hopfs])
    family.follow_births()
    for lap in find_laps(atlas, equilibria):
        if family.exhausted or family.knows(lap.chart, lap.times[-1], lap.peak()):
            continue
        cycle = lap.cycle()
        if cycle is not None and not family.knows(lap.chart, cycle.period, cycle.outline[2]):
            family.add(follow_both_ways(cycle, max_steps), open_ends=(0, -1))
            family.follow_births()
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

    @property
    def exhausted(self) -> bool:
        return sum(len(path.vertices) for path in self.paths) > _BUDGET * self.max_steps

    def follow_births(self) -> None:
        while self.waiting and not self.exhausted:
            # A branch comes before those born from it, so that both of their ends are known by then.
            birth = min(self.waiting, key=lambda birth: (birth.chart.size, birth.doublings))
            self.waiting.remove(birth)
            if (first := birth.first()) is None:
                at = f"{self.atlas.field.names[0]} = {birth.vertex.outline[0, -1]:.6g} ({birth.kind})"
                self.notes.append(f"The cycles born at {at} could not be followed.")
                continue
            path = follow_cycles(first, birth.kind, self.max_steps)
            path.vertices.insert(0, birth.vertex)
            path.doublings = birth.doublings
            self.add(path, open_ends=(-1,))

    def add(self, path: CyclePath, open_ends: tuple[int, ...]) -> None:
        self.paths.append(path)
        births = [_event_birth(self.atlas, event, path.doublings) for event in path.events]
        self.waiting += [birth for birth in births if birth and birth.doublings <= self.doublings]
        for side in open_ends:
            if (birth := _matching(self.waiting, path, side)) is not None:
                self.waiting.remove(birth)
                path.vertices.insert(len(path.vertices) if side else 0, birth.vertex)

    def knows(self, chart: Chart, period: float, peak: np.ndarray) -> bool:
        """Whether a stable cycle is on a known branch, or may lie past the last doubling to follow."""
        return any(
            (path.doublings == self.doublings and _has_flipped(*step))
            or lies_between(chart, period, peak, step, 0.01)
            for path in self.paths
            if path.chart is chart
            for step in path.at(peak[-1])
        )


def _has_flipped(*vertices: Vertex) -> bool:
    return any(((v.multipliers.real < -1) & (v.multipliers.imag == 0)).any() for v in vertices)


def _hopf_birth(event: Event) -> _Birth:
    chart, x = event.chart, event.x[None]
    omega = hopf_form(chart, x).omega[0]
    exponents = spectrum(chart, x).values[0]
    exponents = np.delete(exponents, np.abs(exponents - 1j * omega).argmin())
    multipliers = np.exp(2 * np.pi / omega * np.sort(exponents)[::-1])
    vertex = Vertex(np.repeat(chart.places(x), 3, axis=0), 2 * np.pi / omega, multipliers, False)
    return _Birth(End.HOPF, chart, vertex, 0, functools.partial(from_hopf, chart, event.x))


def _event_birth(atlas: Atlas, event: CycleEvent, doublings: int) -> _Birth | None:
    cycle, vertex = event.cycle, Vertex.of(event.cycle, critical=True)
    if event.kind == PointKind.PERIOD_DOUBLING:
        vertex = vertex._replace(period=2 * vertex.period, multipliers=vertex.multipliers**2)
        first = functools.partial(from_doubling, cycle)
        return _Birth(End.PERIOD_DOUBLING, cycle.system.chart, vertex, doublings + 1, first)
    if event.invader is None:
        return None
    chart = invaded_chart(atlas, cycle.system.chart, event.invader)
    first = functools.partial(from_invasion, cycle, chart, event.invader)
    return _Birth(End.BOUNDARY, chart, vertex, doublings, first) if atlas.wants(chart) else None


def _matching(births: list[_Birth], path: CyclePath, side: int) -> _Birth | None:
    """The bifurcation at which the path has arrived on one side (0 or -1)."""
    last, chart = path.vertices[side], path.chart

    def distance(birth: _Birth) -> float:
        peaks = chart.encode(np.stack([birth.vertex.outline[2], last.outline[2]]))
        gaps = np.nan_to_num(np.abs(peaks[0] - peaks[1]), posinf=0)  # the invader is absent from one
        return gaps.max() + abs(np.log(birth.vertex.period / last.period))

    alike = [birth for birth in births if birth.chart is chart and birth.kind == path.ends[side]]
    nearest = min(alike, key=distance, default=None)
    return nearest if nearest is not None and distance(nearest) < SPAN / 40 else None
