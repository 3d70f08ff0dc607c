"""Solutions that cycle faster than the data were sampled, and so can pass through them by accident."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..inference.objective import ERROR_GROWTH, Alias

if TYPE_CHECKING:
    from .objective import SeriesObjective

_POINTS_AN_INTERVAL = 5
_MOST_POINTS = 2000
_LEAST_TURN = 1e-3  # of an abundance; a smaller wiggle is no cycle that data could show
_STRETCH = 1e-5  # of time, for a central difference: its error is then far below the solver's
_RANK = 1e-6  # a combination of values with less relative effect is the solver's noise
_PURE_SPEED = 1e-2  # the share of a change of speed that the free values may fail to mimic
# Sampling times, bounds and losses that differ by less than this share count as equal, as rounded data do.
_ALIKE = 1e-3
_MORE_STEPS = 20  # a twin turns once more in each interval, so it needs many times the steps
_LONGEST_PERIOD = 100  # sampling intervals; the twin of a slower cycle is too fast for any sensible bounds
_RETURNED = 1e-2  # of the greatest squared distance so far: a tenth of the orbit's width


def too_fast(objective: SeriesObjective, z: np.ndarray) -> np.ndarray:
    """Whether each row turns more often than it is observed. A forced model has every right to."""
    fast = np.zeros(len(z), bool)
    if not objective.study.model._definition.structure.autonomous or not len(z):
        return fast
    for experiment in objective.study.experiments:
        # In a long series, the first intervals stand for all.
        times = experiment.times[: _MOST_POINTS // _POINTS_AN_INTERVAL]
        # Unevenly, or a cycle could hide between these points too.
        shares = np.sort(np.random.default_rng(0).random((len(times) - 1, _POINTS_AN_INTERVAL)), axis=1)
        curves = objective.curves(
            z, experiment, (times[:-1, None] + shares * np.diff(times)[:, None]).ravel()
        )
        changes = np.diff(curves, axis=1)
        noise = (_LEAST_TURN + ERROR_GROWTH * objective.effort.rtol) * np.abs(curves[:, 1:])
        signs = np.where(np.abs(changes) > noise, np.sign(changes), 0)
        latest = np.maximum.accumulate(np.where(signs, np.arange(signs.shape[1])[:, None], 0), axis=1)
        held = np.take_along_axis(signs, latest, axis=1)
        fast |= (held[:, 1:] * held[:, :-1] < 0).sum(axis=1).max(axis=1) > len(times)
    return fast


def speed_direction(objective: SeriesObjective, z: np.ndarray) -> np.ndarray | None:
    """The change of coordinates that makes the model e times as fast, if the free values allow one."""
    study, seen = objective.study, objective.study.observations
    if not study.model._definition.structure.autonomous:
        return None
    columns = np.array([study.curve_names.index(name) for name in seen.series])[seen.column]
    wanted = np.empty(len(seen))
    for experiment in study.experiments:
        part, start = experiment.part, experiment.times[0]
        times = start + np.outer([1 - _STRETCH, 1 + _STRETCH], experiment.times - start)
        curves = objective.curves(z[None], experiment, times.ravel())[0].reshape(*times.shape, -1)
        slower, faster = objective.loss.link(curves[:, seen.slot[part], columns[part]])
        wanted[part] = (faster - slower) / (2 * _STRETCH)
    jacobian = objective.predict(z[None]).jacobian[0] * (study.free.sign != 0)
    if not np.isfinite(jacobian).all() or not np.isfinite(wanted).all() or not wanted.any():
        return None
    direction = np.linalg.lstsq(jacobian, wanted, rcond=_RANK)[0]
    return (
        direction
        if np.linalg.norm(jacobian @ direction - wanted) < _PURE_SPEED * np.linalg.norm(wanted)
        else None
    )


def faster_twin(objective: SeriesObjective, z: np.ndarray, loss: float) -> Alias | None:
    """The same orbit with one more turn between any two samples, if the bounds allow it."""
    experiment, (lower, upper) = objective.study.experiments[0], objective.study.free.box
    gaps = np.diff(experiment.times)
    multiples = gaps / gaps.min()
    if np.abs(multiples - np.round(multiples)).max() > _ALIKE:
        return None
    if (period := _period(objective, z)) is None or (direction := speed_direction(objective, z)) is None:
        return None
    factor = 1 + period / gaps.min()
    twin = z + np.log(factor) * direction
    if np.any((twin < lower - _ALIKE) | (twin > upper + _ALIKE)):
        return None
    patient = objective.replace(
        effort=objective.effort._replace(max_steps=_MORE_STEPS * objective.effort.max_steps)
    )
    end = patient.descend(twin[None], iterations=8, tolerance=1e-5)
    as_good = end.loss[0] <= loss + _ALIKE * abs(loss) + factor**2 * objective.resolution
    return Alias(end.z[0], float(end.loss[0]), float(factor)) if as_good else None


def _period(objective: SeriesObjective, z: np.ndarray) -> float | None:
    """The time that the first experiment takes to come back to where it started."""
    experiment = objective.study.experiments[0]
    start, span = (
        experiment.times[0],
        min(np.ptp(experiment.times), _LONGEST_PERIOD * np.diff(experiment.times).min()),
    )
    times = np.linspace(0, 3 * span, _MOST_POINTS - 2)
    states = objective.curves(z[None], experiment, start + times)[0]
    if not np.isfinite(states).all():
        return None
    distance = (((states - states[0]) / (np.ptp(states, axis=0) + np.finfo(float).tiny)) ** 2).sum(axis=1)
    before, here, after = distance[:-2], distance[1:-1], distance[2:]
    returns = (here < before) & (here <= after) & (here < _RETURNED * np.maximum.accumulate(here))
    if not returns.any():
        return None
    i = int(np.argmax(returns))
    return float(times[1] * (i + 1 + (before[i] - after[i]) / (2 * (before[i] - 2 * here[i] + after[i]))))
