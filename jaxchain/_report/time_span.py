"""The trajectory of a report, and a length for it that shows the dynamics in any units of time."""

import json
import math
import warnings
from typing import Any

import numpy as np

from .._attractors.attractor import Attractor
from .._attractors.outcome import AttractorKind
from .._core.errors import JaxchainError, JaxchainWarning
from .._core.model import Model
from .._core.status import Status
from .._integrators.path import checked_span
from .._simulation.sweep import sweep
from .._simulation.trajectory import Trajectory

POINTS = 4001
_RTOL = 1e-8
_FIRST_GUESS = 100.0  # where nothing is known of the model's pace
_NEAR = 0.01  # of a variable's range: closer than this, the eye sees no difference
_MOST_PEAKS, _FEWEST_PERIODS, _MOST_PERIODS = 60, 6, 40
_GROWTH = 100  # how far to follow what grows without bound
_LEAP = 0.05  # of a variable's range: a longer line between two times shows as a corner
_ATTEMPTS, _REFINEMENTS = 24, 4


def start_of(model: Model) -> float:
    """0, unless the model is driven by a measured series that does not cover what follows it."""
    first, last = model._definition.span
    return 0.0 if first <= 0 < last else first


def check_end(model: Model, t1: Any) -> float:
    return checked_span(model, start_of(model), t1)[1]


def time_course(model: Model, quiet: Model, end: Attractor | None, t1: float | None, seed: int) -> Trajectory:
    """The run of `model` to `t1`. By default, the length is judged from `quiet`: the model without noise."""
    course = _run(model, _telling_end(quiet, end) if t1 is None else t1, seed)
    if model is quiet and not course.status:
        course = _refined(model, course)
    if course.status:
        raise JaxchainError(f"The run to t = {course.ts[-1]:g} {Status(int(course.status)).explanation}.")
    return course


def _refined(model: Model, course: Trajectory) -> Trajectory:
    """Move times to where the abundances leap, or a brief outbreak would be drawn too low, or as a chord."""
    for _ in range(_REFINEMENTS):
        spans = np.ptp(course.states, axis=0) + 100 * _RTOL * np.abs(course.states).max(axis=0)
        leaps = (np.abs(np.diff(course.states, axis=0)) / np.where(spans, spans, 1)).max(axis=1)
        if leaps.max() < _LEAP:
            break
        weights = leaps / leaps.sum() + np.diff(course.ts) / np.ptp(course.ts)
        along = np.append(0, np.cumsum(weights))
        ts = np.unique(np.interp(np.linspace(0, along[-1], POINTS), along, course.ts))
        if (finer := _run_at(model, ts)).status:
            break
        course = finer
    return course


def _run(model: Model, t1: float, seed: int = 0) -> Trajectory:
    return _run_at(model, np.linspace(start_of(model), t1, POINTS), seed)


def _run_at(model: Model, ts: np.ndarray, seed: int = 0) -> Trajectory:
    # One row of a sweep compiles far sooner than `simulate`.
    first, t1 = model.species[0], ts[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxchainWarning)  # of a failed row, which the status tells
        row = sweep(
            model, {first: [model.initial[first]]}, t1, t0=ts[0], ts=ts, rtol=_RTOL, seed=seed, progress=False
        )
    settings = {**json.loads(row.attrs["settings"]), "engine": row.attrs["engine"]}
    settings = {name: settings[name] for name in ("t0", "t1", "rtol", "seed", "engine") if name in settings}
    states, status = row["trajectory"].values[0], row["status"].values[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        parts: tuple[Any, ...] = (ts, states, np.log(states), states[-1], Status(status), np.nan)
    method = "ShARK" if "seed" in settings else f"Runge-Kutta (Rodas4 if stiff), rtol = {_RTOL:g}"
    return Trajectory(*parts, species=model.species, method=method, _settings=tuple(settings.items()))  # type: ignore[misc]


def _telling_end(model: Model, end: Attractor | None) -> float:
    """Start from a run that is too long, and shorten it until all of it is worth showing."""
    t0, last = start_of(model), model._definition.span[1]
    if math.isfinite(last):
        return last
    if end is not None and end.period:
        return t0 + _rounded(_periods_to_show(_run(model, t0 + _MOST_PERIODS * end.period)) * end.period)
    length = end.time if end is not None and 0 < end.time < math.inf else _FIRST_GUESS
    for _ in range(_ATTEMPTS):
        share = _share_to_show(_run(model, t0 + (length := _rounded(length))), end)
        if share >= (1 if end is not None and end.kind == AttractorKind.UNBOUNDED else 0.8):
            break
        length *= max(share, 0.01)
    return t0 + length


def _periods_to_show(course: Trajectory) -> int:
    """Those on the way to the cycle, and a few on it."""
    laps = course.states[1:].reshape(_MOST_PERIODS, -1, len(course.species))
    extremes = np.maximum(*(np.abs(ends - ends[-1]) for ends in (laps.min(axis=1), laps.max(axis=1))))
    away = (extremes > 5 * _NEAR * np.ptp(course.states, axis=0)).any(axis=1)
    return min(int(np.flatnonzero(away).max(initial=0)) + _FEWEST_PERIODS, _MOST_PERIODS)


def _share_to_show(course: Trajectory, end: Attractor | None) -> float:
    if course.status:
        return 0.6
    states, kind = np.asarray(course.states), end and end.kind
    spans, sizes = np.ptp(states, axis=0), np.abs(states).max(axis=0)
    moving = spans > 100 * _RTOL * sizes
    if not moving.any():
        return 1.0
    if kind == AttractorKind.UNBOUNDED:
        usual = np.abs(states[0]).max() or np.abs(states[1]).max()
        return float(np.append(np.abs(states).max(axis=1) > _GROWTH * usual, True).argmax() / POINTS)
    away = (np.abs(states - states[-1]) > _NEAR * spans)[:, moving].any(axis=1)
    settling = 1.5 * (np.flatnonzero(away).max(initial=0) + 1) / POINTS
    above = states[:, moving] > states[:, moving].mean(axis=0)
    peaks = (above[1:] & ~above[:-1]).sum(axis=0).max()
    return float(min(settling, _MOST_PEAKS / max(peaks, 1)))


def _rounded(length: float) -> float:
    """Down to two digits, so that a run which ends just short of a singularity still does."""
    unit = 10.0 ** (math.floor(math.log10(length)) - 1)
    return float(f"{math.floor(length / unit + 1e-9) * unit:.2g}")
