"""Finding the curves in a plane: from the bifurcations along lines across it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._core.model import Model, assign
from .algebraic import Algebraic
from .branch_points import BranchPoints
from .chart import Atlas, Chart, is_wide
from .curve_points import CurvePath, Special
from .curve_systems import Folds, Hopfs, Invasions
from .equilibrium_branches import trace_new
from .field import Field
from .kinds import PointKind
from .paths import Path
from .seeds import Search, spread, trace_equilibria

# Small curves are born at these points, so more lines are laid to each side of them, by this much of a range.
_SOURCES = (PointKind.BOGDANOV_TAKENS, PointKind.ZERO_HOPF, PointKind.FOLD_TRANSCRITICAL)
_BESIDE = 2e-3
_MOST_SOURCES = 12


class _Seed(NamedTuple):
    kind: PointKind
    invader: int | None
    place: np.ndarray


def find_curves(
    model: Model, ranges: Mapping[str, tuple[float, float]], search: Search
) -> tuple[list[tuple[CurvePath, list[Special]]], list[str]]:
    """The curves with their codimension-two points, and notes on what may be missing."""
    names, box = list(ranges), np.array(list(ranges.values()))
    notes: dict[str, None] = {}
    states = [np.empty((0, len(model.species)))]

    def seeds_along(fixed: int, value: float) -> list[_Seed]:
        line, free = assign(model, {names[fixed]: np.float64(value)}), names[1 - fixed]
        _, _, branches, more = trace_equilibria(line, free, ranges[free], search, held=[names[fixed]])
        notes.update(dict.fromkeys(f"Where {names[fixed]} = {value:.6g}: {note}" for note in more))
        states.extend(b.path.system.chart.places(b.path.nodes.x[::20])[:, :-1] for b in branches)
        return [
            _Seed(e.kind, e.invader, np.insert(e.chart.places(e.x[None])[0], e.chart.count + fixed, value))
            for branch in branches
            for e in branch.events
            if e.kind not in (PointKind.BRANCH_POINT, PointKind.NONSMOOTH)
        ]

    # The lines keep off the very edges, where a parameter is often 0 and the model degenerate.
    lines = [(axis, value) for axis in (0, 1) for value in spread(box[axis], search.samples, margin=1e-4)]
    seeds = [seed for line in lines for seed in seeds_along(*line)]
    atlas = Atlas(Field(model, names), box, np.vstack(states), search.faces, search.negative)
    found: list[tuple[CurvePath, list[Special]]] = []

    def follow(seeds: list[_Seed]) -> None:
        for seed in seeds:
            if not _follow(atlas, seed, found, search.max_steps):
                at = f"({seed.place[-2]:.6g}, {seed.place[-1]:.6g})"
                notes[f"The {seed.kind} point at {at} could not be followed in two parameters."] = None

    follow(seeds)
    sources = {
        tuple(np.round((special.place[-2:] - box[:, 0]) / np.ptp(box, axis=1), 6)): special.place[-2:]
        for _, specials in found
        for special in specials
        if special.kind in _SOURCES
    }
    for values in list(sources.values())[:_MOST_SOURCES]:
        offsets = _BESIDE * np.where(is_wide(box), 4 * values, np.ptp(box, axis=1))
        beside = [(axis, values[axis] + side * offsets[axis]) for axis in (0, 1) for side in (-1, 1)]
        follow([s for axis, at in beside if box[axis, 0] < at < box[axis, 1] for s in seeds_along(axis, at)])
    return sorted(found, key=lambda item: (item[0].chart.size, item[0].chart.present.tolist())), list(notes)


def _follow(atlas: Atlas, seed: _Seed, found: list[tuple[CurvePath, list[Special]]], max_steps: int) -> bool:
    """Add the curve through the seed to `found`, unless it is there. False if there is no such curve."""
    chart = atlas.chart(seed.place)
    x = chart.encode(seed.place[None])
    key = (chart, seed.kind, seed.invader)
    known = [curve.path for curve, _ in found if (curve.chart, curve.kind, curve.invader) == key]
    if any(path.covers(x)[0] for path in known):
        return True
    system, start = _system(chart, seed, x[0])
    paths = [path for path in trace_new(system, start[None], known, max_steps) if _is_exact(path)]
    for path in paths:
        curve = CurvePath(seed.kind, seed.invader, path)
        found.append((curve, curve.specials()))
    return bool(paths or known)


def _system(chart: Chart, seed: _Seed, x: np.ndarray) -> tuple[Algebraic, np.ndarray]:
    if seed.invader is not None:
        return Invasions(chart, seed.invader), x
    if seed.kind == PointKind.FOLD:
        return Folds(chart), x
    if seed.kind == PointKind.HOPF:
        return Hopfs(chart, x), x
    system = BranchPoints(chart, x)
    return system, system.guess


def _is_exact(path: Path) -> bool:
    """A crossing of branches need not survive a change of the second parameter."""
    if not isinstance(path.system, BranchPoints):
        return True
    residual = path.system.evaluate(path.nodes.x)[0]
    return bool(np.abs(residual).max() < 1e-8) and all(map(path.system.is_exact, path.nodes.x))
