"""The free values that maximise an objective at an equilibrium with every species.

Equilibria are found for many values, and the search climbs from the best of them. What it reaches is then
checked by two other routes: its neighbours are solved for and compared, and the search of `equilibria` must
find it and call it stable.
"""

import dataclasses
import functools

import numpy as np

from .._batch.progress import Progress
from .._continuation.kinds import PointKind
from .._continuation.seeds import Options, snapped, trace_equilibria
from .._core.free import Free
from .._core.model import Model
from .._engines.model_batch import ModelBatch
from .._equilibria.index_check import CheckedRoots, search_and_check
from .._equilibria.secants import contradicted
from .climb import DIVERGED, Box, Summit, climb
from .result import Optimum, no_optimum, unbounded_message
from .samples import sample_values, search_box, spread_out
from .steady import Steady

_SAMPLES, _NEWTON_STARTS = 128, 24
# Along so many of the free parameters, branches are followed if no sample has a fit equilibrium.
_MOST_LINES = 4
# How far inside the stable region to stay, as shares of the variables' sizes. The first that passes is taken.
_INSETS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
# The verdict must hold for the values as they are printed, to ten digits.
_PRINTED = 1e-9
# Neighbours are compared at these shares of a value's size. They show a corner, which gradients can miss.
_NEIGHBOURS = 10.0 ** -np.arange(2, 8)
_MOST_MOVES = 200
# A neighbour is better if it gains this share of the objective: more than the inset gives away.
_BETTER = 1e-11
# A root of the search is the optimum's equilibrium if they agree to this. Beside a fold few digits are known.
_SAME = 1e-3
# An objective has no limit if it has grown this much by the time that a variable is seen to run away.
_NO_LIMIT = DIVERGED / 10


@dataclasses.dataclass(frozen=True)
class _Search:
    """The search for equilibria with every species."""

    model: Model
    free: Free

    def at(self, values: np.ndarray) -> CheckedRoots:
        species, structure = self.model.species, self.model._definition.structure
        grouped = {species[i] for group in (*structure.groups, *structure.fed_groups) for i in group.members}
        # A supply may be switched off at a bound.
        faces = [tuple(name for name in species if name != out) for out in {None, *species} - grouped]
        options = self._options(faces)
        rows = self._rows(values)
        return search_and_check(rows, starts=_NEWTON_STARTS, faces=options.faces, negative=options.negative)

    def _rows(self, values: np.ndarray) -> ModelBatch:
        return ModelBatch(self.model, dict(zip(self.free.names, values.T, strict=True)), len(values))

    def _options(self, faces: list[tuple[str, ...]] | None) -> Options:
        return Options.checked(self.model, 9, 1000, faces, None)

    def sampled(self, values: np.ndarray) -> np.ndarray:
        """The places of the equilibria at those values."""
        roots = self.at(values).roots
        complete = (snapped(roots)[:, self.model._definition.structure.membership.any(axis=0)] != 0).all(
            axis=1
        )
        return np.hstack([roots.state, values[roots.owner]])[complete & ~roots.continuum]

    def along_lines(self, through: np.ndarray) -> np.ndarray:
        """The places on the branches along single parameters. Invasions lead to the narrowest of them."""
        model, names, count = self.free.assign(self.model, through), self.free.names, len(self.model.species)
        found = [np.empty((0, count + len(names)))]
        for i, ends in enumerate(search_box(self.free)[:_MOST_LINES]):
            held = [name for name in names if name != names[i]]
            for branch in trace_equilibria(model, names[i], tuple(ends), self._options(None), held).branches:
                if not (chart := branch.path.system.chart).absent.size:
                    line = chart.places(branch.path.nodes.x)
                    found.append(np.hstack([line[:, :count], np.tile(through, (len(line), 1))]))
                    found[-1][:, count + i] = line[:, -1]
        return np.vstack(found)

    def confirms(self, problem: Steady, point: np.ndarray, box: Box) -> bool:
        """Whether it finds the equilibrium stable, also with each value moved in its last printed digit."""
        size, count = problem.chart.size, len(self.free)
        nudges = 1 + _PRINTED * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        values = np.clip(point[size:] * nudges, self.free.lower, self.free.upper)
        checked = self.at(values)
        gaps = np.abs(checked.roots.state[:, problem.chart.present] - point[:size])
        same = (gaps <= _SAME * box.sizes(point)[:size]).all(axis=1)
        roots = checked.roots.take(same & checked.stable)
        agreed = ~contradicted(self._rows(values), checked.scales, roots)
        return len(np.unique(roots.owner[agreed])) == len(values)


def at_equilibrium(
    model: Model, scored: Model, output: str, free: Free, margin: float | None, starts: int, seed: int
) -> Optimum:
    """`scored` is `model` with the objective as its `output`. `margin` is None if any stability will do."""
    search, samples = _Search(model, free), sample_values(model, free, _SAMPLES, seed)
    places, best, exists = search.sampled(samples), None, False
    # One parameter's branches are cheap to follow in full. For more, that is the last resort.
    for with_lines in (True,) if len(free) == 1 else (False, True):
        if with_lines:
            places = np.vstack([places, search.along_lines(samples[0])])
        if len(places) and best is None:
            problem, exists = Steady(model, scored, output, free, places, margin), True
            best = _best(problem, problem.points(places), starts)
        if best is not None:
            return _optimum(search, problem, *best)
    wanted = "stable" + (f" by the margin {margin:g}" if margin else "")
    why = (
        f"equilibria with every species exist, but none was found that is {wanted}"
        if exists and margin is not None
        else "no equilibrium with every species and a finite objective was found"
    )
    return no_optimum(model, free.names, f"The problem is infeasible within the bounds: {why}.")


def _best(problem: Steady, points: np.ndarray, starts: int) -> tuple[Summit, Box, float] | None:
    """The highest summit, its box, and a usual size of the objective."""
    values = problem.values(points)
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if not len(points):
        return None
    # The far end of a branch that runs to infinity is no place to climb from.
    ordinary = (np.abs(points) <= DIVERGED * np.median(np.abs(points), axis=0))[:, : problem.chart.size]
    ordinary = (ordinary | (np.median(points, axis=0)[: problem.chart.size] == 0)).all(axis=1)
    points, values = (points[ordinary], values[ordinary]) if ordinary.any() else (points, values)
    allowed, leading = problem.allowed(points), problem.eigenvalues(points)
    by_value, by_stability = np.argsort(-values), np.argsort(leading[:, 0].real / np.abs(leading[:, 0]))
    # A stable region that no sample fell in may lie beside one that is nearly stable, or hold a better value.
    rows = spread_out(points, by_value[allowed[by_value]], starts)
    for order in (by_stability, by_value):
        rows += spread_out(points, order[~allowed[order]], max(starts // 4, (starts - len(rows)) // 2, 1))
    found, usual = [], np.median(np.abs(points), axis=0)
    with Progress("maximize", len(rows)) as progress:
        for done, row in enumerate(rows):
            progress.update(done)
            box = problem.box(points[row], usual)
            start = np.clip(points[row], box.lower, box.upper)
            evaluate = functools.partial(problem.local, box=box)
            summit = climb(evaluate, start, box, _INSETS[0], functools.partial(problem.pole, usual=usual))
            if summit.feasible or allowed[row]:
                found.append((summit if summit.feasible else Summit(start, values[row], True), box))
            if summit.runaway is not None:
                break
    if not found:
        return None
    summit, box = max(found, key=lambda pair: pair[0].value)
    return summit, box, float(np.median(np.abs(values)))


def _optimum(search: _Search, problem: Steady, summit: Summit, box: Box, usual: float) -> Optimum:
    size, free = problem.chart.size, problem.free
    endless = _endless(problem, summit, box) if summit.runaway is None else summit.runaway
    limits: list[str] = []
    success = False
    if endless is None:
        summit, limits, success = _confirmed(search, problem, summit, box)
    if endless is not None:
        name = (*(problem.model.species[i] for i in problem.chart.present), *free.names)[endless]
        message = f"{unbounded_message(name)} Narrow the bounds."
    elif not success:
        message = "The best equilibrium found could not be confirmed as a stable maximum. Give a margin."
    else:
        message = (
            f"It is limited by: {', '.join(limits)}." if limits else "No bound or bifurcation holds it back."
        )
    diverges = endless is not None and summit.value > _NO_LIMIT * usual
    point = summit.point
    return Optimum(
        params=dict(zip(free.names, point[size:].tolist(), strict=True)),
        value=np.inf if diverges else float(summit.value),
        model=free.assign(problem.model, point[size:]),
        state=problem.state(point),
        success=success,
        message=message,
        limits=tuple(limits),
        eigenvalues=problem.eigenvalues(point[None])[0],
    )


def _confirmed(search: _Search, problem: Steady, summit: Summit, box: Box) -> tuple[Summit, list[str], bool]:
    """The summit as far inside the stable region as its verdict needs, its limits, and whether it passed."""
    for inset in _INSETS:
        floor = np.where(np.arange(len(box.lower)) < problem.chart.size, inset / _INSETS[0], 1)
        inner = box._replace(lower=box.lower * floor)
        start = np.clip(summit.point, inner.lower, inner.upper)
        moved = climb(lambda x: problem.local(x, box), start, inner, inset)
        summit = moved if moved.feasible else summit
        limits = problem.limits(summit.point, inner, inset)
        if not any(limit for limit in limits if "bound of" not in limit):
            summit, jumps = _past_corners(problem, summit, inner, inset)
            limits = [str(PointKind.NONSMOOTH)] * jumps + problem.limits(summit.point, inner, inset)
        if problem.margin is None or search.confirms(problem, summit.point, box):
            return summit, limits, True
    return summit, [], False


def _past_corners(problem: Steady, summit: Summit, box: Box, inset: float) -> tuple[Summit, bool]:
    """The summit after moving to better neighbours, and whether the nearest better one is just not stable."""
    size, point, value = problem.chart.size, summit.point, summit.value
    steps = np.multiply.outer(
        np.outer([1, -1], np.maximum(_NEIGHBOURS, inset)).ravel(), np.eye(len(point))[size:]
    )
    for _ in range(_MOST_MOVES):
        shifts = steps.reshape(-1, len(point)) * box.sizes(point)
        beside = problem.at_rest(np.clip(point + shifts, box.lower, box.upper), box)
        gains, allowed = problem.values(beside) - value, problem.allowed(beside)
        better = gains > _BETTER * abs(value)
        if not (better & allowed).any():
            break
        row = np.argmax(np.where(better & allowed, gains, 0))
        point, value = beside[row], value + gains[row]
    blocked = (better & ~allowed).reshape(2, len(_NEIGHBOURS), -1)[:, -1].any()
    if blocked and problem.limits(point, box, inset) == problem.limits(summit.point, box, inset):
        # It stays one step short of the corner, where the verdict is safe.
        row = np.flatnonzero(better & ~allowed)[np.abs(shifts[better & ~allowed]).sum(axis=1).argmin()]
        point = problem.at_rest(np.clip(point - shifts[row], box.lower, box.upper)[None], box)[0]
        return Summit(point, problem.values(point[None])[0], True), True
    return Summit(point, value, True), False


def _endless(problem: Steady, summit: Summit, box: Box) -> int | None:
    """A parameter with no bound that matters, and yet can double at no loss."""
    point, least = summit.point, summit.value - _BETTER * abs(summit.value)
    for i in range(problem.chart.size, len(point)):
        if np.isinf(box.upper[i] if point[i] > 0 else box.lower[i]):
            tries = np.tile(point, (1 + len(_NEIGHBOURS), 1))
            tries[:, i] *= np.append(2, 10 * _NEIGHBOURS)
            tries = problem.at_rest(np.clip(tries, box.lower, box.upper), box)
            holds = (problem.values(tries) >= least) & problem.allowed(tries)
            if holds[0] and not holds.all():
                return i
    return None
