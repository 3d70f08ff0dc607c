"""Follow one stable equilibrium along a parameter, until it vanishes or loses its stability."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._continuation.diagram import bifurcations
from .._continuation.kinds import End
from .._continuation.results import Branch
from .._core.errors import JaxchainError
from .._core.linearisation import level_jacobian
from .._core.model import Model
from .._core.values import assign
from .._equilibria.find import equilibria
from .._equilibria.implicit import equilibrium
from .._equilibria.stability import Linearisation, is_stable, known_to
from .._simulation.sweep import sweep

_RETURN_TIMES = 100  # long enough for a run to come within _ARRIVED of its equilibrium
_ARRIVED = 0.01
_NARROWEST = 1e-5  # a range is widened to this share of its values, which continuation can resolve
_MEETS = 1e-4  # two branches meet where they agree to this share of the range and of each abundance
_PRECISION = 1e-13  # of the Jacobian at a point that Newton's method has polished

Point = tuple[np.ndarray, np.ndarray]  # a state and its Jacobian


class _Arc(NamedTuple):
    """A stable part of a branch, by rising value. It reaches to `ends`, which are infinite at the range's."""

    values: np.ndarray
    states: np.ndarray
    ends: tuple[float, float]

    def at(self, value: float) -> np.ndarray:
        return np.array([np.interp(value, self.values, column) for column in self.states.T])


def follow_stable(model: Model, name: str, values: np.ndarray) -> tuple[list[Point | None], float]:
    """The point at each value, and the value at which the branch ends (NaN if it reaches them all).

    It starts on the stable equilibrium that the initial abundances lead to at `values[0]`, and passes to any
    stable branch that crosses it, as when a species can just invade. A point that is not stable is None.
    """
    first = _first_state(assign(model, {name: values[0]}), name, values[0])
    lo, hi = values.min(), values.max()
    if hi - lo <= _NARROWEST * np.abs(values).max():
        return [_stable_point(assign(model, {name: value}), first) for value in values], math.nan
    diagram = bifurcations(model, name, (lo, hi), cycles=False)
    arcs = [
        arc
        for branch in diagram.branches
        for arc in _stable_arcs(branch, model._definition.structure.counter)
    ]
    sizes = np.max([np.abs(first), *(np.abs(arc.states).max(axis=0) for arc in arcs)], axis=0)

    def through(value: float, state: np.ndarray, candidates: list[_Arc]) -> tuple[_Arc | None, float]:
        slack = _MEETS * (hi - lo)
        near = [arc for arc in candidates if arc.ends[0] - slack <= value <= arc.ends[1] + slack]
        gaps = [(np.abs(arc.at(value) - state) / np.where(sizes, sizes, 1)).max() for arc in near]
        return (near[int(np.argmin(gaps))], min(gaps)) if near else (None, math.inf)

    arc, _ = through(values[0], first, arcs)
    if arc is None:
        raise JaxchainError(f"The stable equilibrium at {name} = {values[0]:g} could not be followed.")
    points: list[Point | None] = []
    for value in values:
        while not arc.ends[0] <= value <= arc.ends[1]:
            side = int(value > arc.ends[1])
            end, way = arc.ends[side], 1 if side else -1
            onward = [other for other in arcs if way * other.ends[side] > way * end]
            following, gap = through(end, arc.at(end), onward)
            if following is None or gap > _MEETS:
                return points + [None] * (len(values) - len(points)), end
            # It takes over from where this one ends, so that no value falls between the two.
            arc = following._replace(ends=(end, following.ends[1]) if side else (following.ends[0], end))
        points.append(_stable_point(assign(model, {name: value}), arc.at(value)))
    return points, math.nan


def _stable_arcs(branch: Branch, counter: tuple[bool, ...]) -> Iterator[_Arc]:
    """Each run of stable points, with the bifurcations that bound it."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], branch.stable, [False]])))
    for start, stop in itertools.islice(itertools.pairwise(edges), 0, None, 2):
        rows = slice(max(start - 1, 0), stop + 1)
        values, states = branch.values[rows], np.where(counter, 0, branch.states[rows])
        leaves = [
            start == 0 and branch.ends[0] == End.RANGE,
            stop == len(branch.stable) and branch.ends[1] == End.RANGE,
        ]
        if values[0] > values[-1]:
            values, states, leaves = values[::-1], states[::-1], leaves[::-1]
        yield _Arc(
            values, states, (-math.inf if leaves[0] else values[0], math.inf if leaves[1] else values[-1])
        )


def _first_state(model: Model, name: str, value: float) -> np.ndarray:
    place, stable = f"At {name} = {value:g}, {model.name!r}", equilibria(model).stable
    if not stable:
        raise JaxchainError(f"{place} has no stable equilibrium. Begin with a value at which it has one.")
    if any(point.on_switch for point in stable):
        raise JaxchainError(f"{place} can rest on a switch, where a return rate has no meaning.")
    states = np.where(model._definition.structure.counter, 0, [point.state for point in stable])
    if len(stable) == 1:
        return states[0]
    t1 = _RETURN_TIMES * max(point.return_time for point in stable)
    final = sweep(model, {name: [value]}, t1, progress=False)["final"].values[:, : len(model.species)]
    size = np.abs(states).max(axis=0)
    distances = (np.abs(states - final) / np.where(size > 0, size, np.inf)).max(axis=1)
    if not distances.min() < _ARRIVED:
        raise JaxchainError(
            f"{place} has {len(stable)} stable equilibria, and its initial abundances lead to none of "
            "them. Start it near the one to follow, with with_initial."
        )
    return states[np.argmin(distances)]


@jax.jit
def _solve(model: Model, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
    state = equilibrium(model, guess)
    return state, model.jacobian(jnp.where(np.array(model._definition.structure.counter), 0, state))


def _stable_point(model: Model, guess: np.ndarray) -> Point | None:
    state, jacobian = map(np.asarray, _solve(model, guess))
    within, kept = level_jacobian(model, state, jacobian)
    # In relative changes, which have no units. An absent species has no size to measure them by.
    size = np.abs(state[kept])
    with np.errstate(all="ignore"):
        relative = np.where(np.outer(size, size) > 0, within * size / size[:, None], 0)
    precision = known_to(relative[None], _PRECISION).rounding_error
    stable = is_stable(Linearisation(within[None], within[None], precision))[0]
    return (state, jacobian) if stable else None
