"""Stable cycles found by simulation, for the branches whose Hopf point is out of range or does not exist."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.coordinates import TRACE, to_coordinates
from ..._core.model import initial_state
from ..._engines.program import Record
from ..._engines.run import run_program
from ..._integrators.dense_output import Segment
from ..._integrators.integrate import Integration
from ..._integrators.problem import Context, Problem, Start, Update
from ..arclength import Solution, between
from ..atlas import Atlas
from ..chart import Chart
from ..spectrum import spectrum
from .cycle import Cycle
from .mesh import Mesh
from .switching import cycle_near

# Runs are measured in steps, which needs no unit of time.
_TRANSIENT, _RECORDED = 4000, 1000
# How far from an equilibrium, in the chart, the runs start: next to it, and outside any small cycle.
_KICKS = (0.05, 1.5)
_MOST_RUNS = 256


class Lap(NamedTuple):
    """The last turn of a run: times from 0 to the period, and the states and their rates in the chart."""

    chart: Chart
    parameter: float
    times: np.ndarray
    states: Solution

    def peak(self) -> np.ndarray:
        """The place of the maxima."""
        return self.chart.places(np.append(self.states.x.max(axis=0), self.parameter)[None])[0]

    def cycle(self) -> Cycle | None:
        """The stable cycle that the run was close to."""
        shares = self.times / self.times[-1]
        mesh = Mesh(np.append(shares[:-2:2], 1))
        step = np.searchsorted(shares, mesh.times).clip(1, len(shares) - 1) - 1
        a, b = (Solution(self.states.x[i], self.states.tangent[i]) for i in (step, step + 1))
        share = (mesh.times - shares[step]) / np.diff(shares)[step]
        values = between(a, b, np.diff(self.times)[step, None], share[..., None])
        cycle = cycle_near(self.chart, mesh, values, self.times[-1], self.parameter)
        # A slow approach can lead Newton's method to a focus, or to two turns of one cycle.
        if cycle is None or cycle.asymmetry < 1e-3:
            return None
        return cycle if (np.abs(cycle.floquet.multipliers) < 1 - 1e-5).all() else None


@dataclasses.dataclass(frozen=True)
class _LastSteps(Problem):
    """Records the time, coordinates and rates after a transient. Its row data is the horizon."""

    def begin(self, context: Context) -> Start:
        return Start(0.0, to_coordinates(context.model, initial_state(context.model)), 0)

    def horizon(self, context: Context) -> Any:
        return context.row

    def after_step(self, segment: Segment, y: jax.Array, memory: Any, context: Context) -> Update:
        values = jnp.concatenate([segment.t1[None], y, segment.slope1])
        at_rest = (
            jnp.abs(y - segment.y0)
            <= 10 * context.rtol * self.scale(segment.y0, y, segment.t1 - segment.t0, context)
        ).all()
        done = (memory + 1 >= _TRANSIENT + _RECORDED) | segment.arrived | (at_rest & (memory > 100))
        return Update(memory + 1, done, record=Record(memory >= _TRANSIENT, memory - _TRANSIENT, values))

    def results(self, t: jax.Array, y: jax.Array, memory: Any, context: Context) -> dict[str, Any]:
        return {}


def find_laps(atlas: Atlas, equilibria: np.ndarray) -> Iterator[Lap]:
    """Run the model from around each of the equilibria (places) that could lie inside a cycle."""
    runs = sorted(_starts(atlas, equilibria), key=lambda run: -run[0].size)[:_MOST_RUNS]
    if not runs:
        return
    model = atlas.field.model
    charts, starts, horizons = zip(*runs, strict=True)
    places = np.vstack([chart.decode(x[None])[0] for chart, x in zip(charts, starts, strict=True)])
    values = dict(zip(atlas.field.names, places[:, -1:].T, strict=True))
    values |= zip(model.species, places.T, strict=False)  # a start is on the level that its parameter sets
    # Run directly, since retrying stiff rows would compile for far longer than the whole diagram takes.
    integration = Integration(_LastSteps(), model)
    shared = integration.shared._replace(head_start=2.0 * (_TRANSIENT + _RECORDED))
    records = run_program(integration.program, (values, np.array(horizons)), shared, slots=_RECORDED)[
        "records"
    ]
    for chart, start, record in zip(charts, starts, records, strict=True):
        if np.isfinite(record[:, 0]).all() and (lap := _last_lap(chart, start[-1], record)) is not None:
            yield lap


def _starts(atlas: Atlas, equilibria: np.ndarray) -> Iterator[tuple[Chart, np.ndarray, float]]:
    by_face: dict[Chart, list[np.ndarray]] = {}
    for place in equilibria:
        by_face.setdefault(atlas.chart(place), []).append(place)
    for chart, places in by_face.items():
        points = chart.encode(np.array(places))
        own = spectrum(chart, points).values[:, : chart.dimension]
        for x, values in zip(points, own, strict=True):
            if np.isfinite(values).all() and (values.imag.any() or (values.real > 0).sum() > 1):
                direction = np.append(np.cos(2.0 * np.arange(chart.size)), 0)
                for kick in _KICKS if (values.real > 0).any() else _KICKS[1:]:
                    start = x + kick * direction
                    start[chart.unsigned] = np.abs(start[chart.unsigned])
                    yield chart, chart.onto_level(start), 1e8 / np.abs(values).max()


def _last_lap(chart: Chart, parameter: float, record: np.ndarray) -> Lap | None:
    """The steps since the run last passed the point where it ends, if it did."""
    times, x, rates = record[:, 0], record[:, 1 + chart.present], record[:, 1 + chart.count + chart.present]
    x, rates = chart.from_solver(x, rates)
    extent = np.ptp(x, axis=0)
    # Rates see no abundance below a trace, so the ratio of two such is lost, and may bring a false return.
    if not extent.max() > 1e-2 or ((x < np.log(TRACE)).sum(axis=1) > 1).any():
        return None
    offsets = (x - x[-1]) / np.maximum(extent, 1e-2 * extent.max())
    heights = offsets @ (offsets[-1] - offsets[-2])
    for i in np.flatnonzero((heights[:-4] < 0) & (heights[1:-3] >= 0))[::-1]:
        share, duration = heights[i] / (heights[i] - heights[i + 1]), times[i + 1] - times[i]
        passing = between(Solution(x[i], rates[i]), Solution(x[i + 1], rates[i + 1]), duration, share)
        if (np.abs(passing - x[-1]) <= 5e-3 * extent + 1e-4).all():
            since = np.append(0, times[i + 1 :] - times[i] - share * duration)
            order = np.append(-1, np.arange(i + 1, len(x)))
            return Lap(chart, parameter, since, Solution(x[order], rates[order]))
    return None
