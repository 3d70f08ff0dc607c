"""The values, constant or step functions of time, that maximise the integral of an objective.

This is direct single shooting (Betts, Practical Methods for Optimal Control and Estimation Using Nonlinear
Programming, 2nd edition, chapter 3): the value on each piece is a variable of the optimiser.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._batch.progress import Progress
from .._core.extend import extended
from .._core.free import Free
from .._core.model import Model
from .._core.status import Status
from .._core.values import assign, locate, value_of
from .._integrators.integrate import Integration
from .climb import DIVERGED, Box, Local, Summit, climb, norms
from .result import Optimum, no_optimum, unbounded_message
from .run import Payoff, Schedule, Variation
from .samples import bounds_reached, least_sizes, sample_values, spread_out

# The optimiser compares values that differ in the tenth digit.
_RTOL = 1e-10
_SAMPLES = 256
# Until the size of the integral is known, its error is not controlled: it starts at 0, and may then jump.
_UNKNOWN = 1e300
# A maximum is checked by moving each variable by this share of its size, with no use of derivatives.
_NUDGE = 1e-4
# It passes if the integral then rises by less than this share of the nudge, or than the solver's error.
_FLAT, _NOISE = 1e-3, 20 * _RTOL
# A drain stays this far above 0, as a share of what a variable can move it, so that a new run does too.
_INSET = 1e-7


class _Horizon:
    """The problem in the optimiser's variables: each parameter on each piece, and each abundance once."""

    def __init__(self, model: Model, output: str, free: Free, times: np.ndarray, progress: Callable) -> None:
        self.free, self.times, self._progress = free, times, progress
        lasting = np.array([name not in model.species for name in free.names])
        self.piece, self.column = np.nonzero(lasting | (np.arange(len(times) - 1) == 0)[:, None])
        self.drains = _drains(model)
        self._model, self._problem = model, Payoff(output, free.names, self.drains)
        self.size = _UNKNOWN

    def table(self, point: np.ndarray) -> np.ndarray:
        """The free values as (piece, name)."""
        table = np.tile(point[: len(self.free)], (len(self.times) - 1, 1))
        table[self.piece, self.column] = point
        return table

    def run(self, table: np.ndarray, rows: Variation) -> dict[str, np.ndarray]:
        self._progress()
        schedule, slots = Schedule(self.times, table, self.size), len(table) * bool(self.drains)
        found = Integration(self._problem, self._model, schedule, rtol=_RTOL, slots=slots)({}, rows)
        lowest = found.get("records", np.empty((len(rows.piece), len(table), 0)))
        found["lowest"], found["lowest_slope"] = np.split(lowest, 2, axis=2)
        found["allowed"] = np.where((found["lowest"] >= 0).all(axis=(1, 2)), found["value"], np.nan)
        return found

    def moved(self, point: np.ndarray, shifts: Any, directions: Any = 0.0) -> dict[str, np.ndarray]:
        """A run for each variable, in which that one alone is shifted and varied."""
        own = np.eye(len(self.free))[self.column]
        rows = Variation(self.piece, own * np.reshape(shifts, (-1, 1)), own * np.reshape(directions, (-1, 1)))
        return self.run(self.table(point), rows)

    def by_tangents(self, point: np.ndarray, box: Box) -> Local:
        sizes = box.sizes(point)
        found = self.moved(point, 0.0, sizes)
        slopes = np.column_stack([found["slope"], found["lowest_slope"].reshape(len(point), -1)])
        return _local(_outcomes(found)[0], slopes / sizes[:, None])

    def by_differences(self, point: np.ndarray, box: Box) -> Local:
        """For a model with a threshold, which tangents do not see move."""
        up, down = _nudges(point, box)
        slopes = (_outcomes(self.moved(point, up)) - _outcomes(self.moved(point, down))) / (up - down)[
            :, None
        ]
        return _local(_outcomes(self.moved(point, 0.0))[0], slopes)

    def is_summit(self, point: np.ndarray, box: Box) -> bool:
        """Whether no allowed nudge gains anything, and none fails."""
        here, *beside = (self.moved(point, shifts) for shifts in (0.0, *_nudges(point, box)))
        slack = self.size * (_FLAT * _NUDGE / (len(self.times) - 1) + _NOISE)
        return not any((np.isnan(b["value"]) | (b["allowed"] > here["value"] + slack)).any() for b in beside)

    def endless(self, summit: Summit, box: Box) -> int | None:
        """A variable with no bound that matters, and yet can grow tenfold at no loss."""
        point, least = summit.point, summit.value - _NOISE * self.size
        if not (is_open := np.isinf(np.where(point > 0, box.upper, box.lower))).any():
            return None
        further = self.moved(point, 9 * point * is_open)["allowed"]
        nearer = self.moved(point, (np.clip(0, box.lower, box.upper) - point) * is_open)["allowed"]
        found = np.flatnonzero(is_open & (further >= least) & ~(nearer >= least))
        return int(found[0]) if found.size else None


def _drains(model: Model) -> tuple[int, ...]:
    """The abundances that a run could take below 0: all but those that stay above it as logarithms."""
    structure = model._definition.structure
    other = np.any([structure.log, structure.either_sign, structure.counter], axis=0)
    return tuple(np.flatnonzero(~other & structure.signed).tolist())


def _usual_size(values: np.ndarray) -> float:
    """That of the best of the `values`, which come first. If those are 0, that of the next."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes[: _SAMPLES // 8])) if sizes.size else 1.0


def _outcomes(found: dict[str, np.ndarray]) -> np.ndarray:
    return np.column_stack([found["value"], found["lowest"].reshape(len(found["value"]), -1)])


def _local(values: np.ndarray, slopes: np.ndarray) -> Local:
    rows = np.column_stack([values, slopes.T])
    return Local(rows[0], rows[:0], rows[1:])


def _nudges(point: np.ndarray, box: Box) -> tuple[np.ndarray, np.ndarray]:
    step = _NUDGE * box.sizes(point)
    return np.minimum(step, box.upper - point), np.maximum(-step, box.lower - point)


def over_time(
    model: Model,
    scored: Model,
    output: str,
    free: Free,
    times: np.ndarray,
    stepped: bool,
    starts: int,
    seed: int,
) -> Optimum:
    """`scored` is `model` with the objective as its `output`."""
    done = 0
    with Progress("maximize", starts) as progress:
        problem = _Horizon(scored, output, free, times, lambda: progress.update(done))
        samples = sample_values(model, free, _SAMPLES, seed)
        zeros = np.zeros((len(times) - 1, len(free)))
        scan = problem.run(zeros, Variation(np.full(len(samples), -1), samples, 0 * samples))
        if np.isnan(scan["value"]).all():
            why = Status(int(scan["status"][0])).explanation
            message = f"The problem is infeasible: every run failed. The first {why}."
            return no_optimum(model, free.names, message)
        # Allowed runs by falling value, then the others by how little they overdraw.
        merit = np.nan_to_num(scan["allowed"], nan=-np.inf), scan["lowest"].min(axis=(1, 2), initial=0)
        order = np.lexsort((-merit[1], -merit[0]))
        order = order[np.isfinite(scan["value"][order])]
        problem.size = _usual_size(scan["value"][order])
        found = []
        for done, row in enumerate(spread_out(samples, order, starts)):  # noqa: B007
            least = least_sizes(free, samples[row]) * (
                10 if stepped else 1
            )  # a control is often 0 for a time
            box = Box(*(part[problem.column] for part in (free.lower, free.upper, least)))
            start = samples[row][problem.column]
            found.append((climb(lambda x, box=box: problem.by_tangents(x, box), start, box, _INSET), box))  # type: ignore[misc]
            if found[-1][0].runaway is not None:
                break
        summit, box = max(
            found, key=lambda pair: (pair[0].feasible, pair[0].runaway is not None, pair[0].value)
        )
        if not summit.feasible:
            lost = " or ".join(model.species[i] for i in problem.drains)
            why = f"keep {lost} above 0" if lost else "give a finite objective and gradient"
            return no_optimum(
                model, free.names, f"The problem is infeasible: no values were found that {why}."
            )
        first_size, problem.size = problem.size, max(problem.size, abs(summit.value))
        if summit.runaway is None and not problem.is_summit(summit.point, box):
            summit = climb(lambda x: problem.by_differences(x, box), summit.point, box, _INSET)
        optimum = _optimum(model, problem, summit, box, stepped)
        diverges = not optimum.success and summit.runaway is not None and summit.value > DIVERGED * first_size
        return dataclasses.replace(optimum, value=np.inf) if diverges else optimum


def _optimum(model: Model, problem: _Horizon, summit: Summit, box: Box, stepped: bool) -> Optimum:
    free, table = problem.free, problem.table(summit.point)
    lowest = problem.by_tangents(summit.point, box).positive
    touching = (lowest[:, 0] < 100 * _INSET * norms(lowest, box.sizes(summit.point))).reshape(len(table), -1)
    limits = [model.species[i] for i, lost in zip(problem.drains, touching.any(axis=0), strict=True) if lost]
    limits += bounds_reached(free, table)
    endless = problem.endless(summit, box) if summit.runaway is None else summit.runaway
    success = endless is None and problem.is_summit(summit.point, box)
    if endless is not None:
        message = f"{unbounded_message(free.names[problem.column[endless]])} Give it a bound."
    elif success:
        message = f"It is limited by: {', '.join(limits)}." if limits else "No bound holds it back."
    else:
        message = (
            "The search stopped short of a maximum: values next to these do better, or their run fails. The "
            "objective may be unbounded there, or too rough, as in chaos. Narrow the bounds or the run."
        )
    params: dict[str, Any] = {
        name: table[:, i].copy() if stepped and name not in model.species else float(table[0, i])
        for i, name in enumerate(free.names)
    }
    best = free.assign(model, table[0])
    steps = {name: values for name, values in params.items() if np.ndim(values)}
    return Optimum(
        params=params,
        value=float(summit.value),
        model=with_steps(best, steps, problem.times) if stepped else best,
        state=problem.moved(summit.point, 0.0)["final"][0],
        success=success,
        message=message,
        limits=tuple(limits) if success else (),
        times=problem.times if stepped else None,
    )


def with_steps(model: Model, steps: dict[str, np.ndarray], times: np.ndarray) -> Model:
    """The model with each named value as a step function, which keeps its first and last value outside."""
    forced, inner = model, times[1:-1]
    for base in dict.fromkeys(locate(model, name)[0] for name in steps):
        pieces = [assign(model, {name: row[k] for name, row in steps.items()}) for k in range(len(times) - 1)]
        forced = forced.with_forcing(**{base: _step_function(inner, [value_of(m, base) for m in pieces])})
    jumps = tuple(np.union1d(forced._definition.jumps, inner).tolist())
    return extended(forced, ("jumps", jumps), {}, jumps=jumps)


def _step_function(inner: np.ndarray, values: list[Any]) -> Callable[[Any], Any]:
    table = np.array(values)
    return lambda t: jnp.asarray(table)[jnp.sum(t >= inner)]
