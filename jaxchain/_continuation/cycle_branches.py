"""Every branch of cycles that the Hopf points lead to, each followed once."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .chart import SPAN, Atlas, Chart
from .cycle import Cycle
from .cycle_events import CycleEvent
from .cycle_path import CyclePath, Vertex, follow_cycles
from .cycle_starts import from_doubling, from_hopf, from_invasion, invaded_chart
from .equilibrium_branches import Event
from .kinds import End, PointKind
from .normal_form import hopf_form
from .spectrum import spectrum

# Near a homoclinic orbit there can be infinitely many period doublings, each with a branch of its own.
_MOST_BRANCHES = 60


@dataclasses.dataclass(eq=False)
class _Birth:
    """A bifurcation at which a branch of cycles on the face of `chart` starts, or ends."""

    kind: End
    chart: Chart
    vertex: Vertex
    doublings: int
    first: Callable[[], Cycle | None]


def find_cycles(
    atlas: Atlas, hopfs: list[Event], doublings: int, max_steps: int
) -> tuple[list[CyclePath], list[str]]:
    """The branches, and a note on each that could not be followed."""
    waiting = [_hopf_birth(event) for event in hopfs]
    paths: list[CyclePath] = []
    notes = []
    while waiting and len(paths) < _MOST_BRANCHES:
        # A branch comes before those born from it, so that both of their ends are known by then.
        birth = min(waiting, key=lambda birth: (birth.chart.size, birth.doublings))
        waiting.remove(birth)
        if (first := birth.first()) is None:
            notes.append(
                f"The cycles born at {atlas.field.names[0]} = {birth.vertex.outline[0, -1]:.6g} "
                f"({birth.kind}) could not be followed."
            )
            continue
        path = follow_cycles(first, birth.kind, max_steps)
        path.vertices.insert(0, birth.vertex)
        path.doublings = birth.doublings
        paths.append(path)
        births = [_event_birth(atlas, event, path.doublings) for event in path.events]
        waiting += [birth for birth in births if birth is not None and birth.doublings <= doublings]
        if (death := _matching(waiting, path)) is not None:
            waiting.remove(death)
            path.vertices.append(death.vertex)
    if waiting:
        notes.append(f"Only the first {_MOST_BRANCHES} branches of cycles were followed; lower doublings.")
    return paths, notes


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


def _matching(births: list[_Birth], path: CyclePath) -> _Birth | None:
    """The bifurcation at which the path has arrived."""
    last, chart = path.vertices[-1], path.chart

    def distance(birth: _Birth) -> float:
        peaks = chart.encode(np.stack([birth.vertex.outline[2], last.outline[2]]))
        gaps = np.nan_to_num(np.abs(peaks[0] - peaks[1]), posinf=0)  # the invader is absent from one
        return gaps.max() + abs(np.log(birth.vertex.period / last.period))

    alike = [birth for birth in births if birth.chart is chart and birth.kind == path.ends[1]]
    nearest = min(alike, key=distance, default=None)
    return nearest if nearest is not None and distance(nearest) < SPAN / 40 else None
