"""Facts about one model that many claims need, and the words for them."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._attractors.attractor import attractor
from .._continuation.diagram import bifurcations
from .._continuation.results import Diagram, stable_stretches
from .._core.coordinates import growth
from .._core.model import Model
from .._core.tables import format_cell
from .._core.values import value_of
from .._equilibria.find import equilibria
from .._equilibria.result import Equilibrium
from .._simulation.simulate import simulate
from .._simulation.trajectory import Trajectory

# One number of times for all runs, so that each model is compiled once.
_TIMES = 8001
END = 200.0


def run(model: Model, t1: float = END) -> Trajectory:
    """The times lie closest at the start, where a run moves fastest."""
    return simulate(model, t1, ts=t1 * np.linspace(0, 1, _TIMES) ** 2, rtol=1e-9)


def abundance(trajectory: Trajectory, species: str, time: float) -> float:
    return float(
        np.interp(time, trajectory.ts, np.asarray(trajectory.states)[:, trajectory.species.index(species)])
    )


def equilibrium_of(model: Model, *present: str) -> Equilibrium | None:
    """The equilibrium of just these species; of several, a stable one."""
    points = [point for point in equilibria(model) if point.present == present]
    return max(points, key=lambda point: point.stable, default=None)


def limit(model: Model) -> Equilibrium | None:
    """The equilibrium at which the run from the model's initial state ends, if it ends at one."""
    outcome = attractor(model)
    if outcome.kind != "equilibrium":
        return None
    return min(equilibria(model), key=lambda point: np.linalg.norm(point.state - outcome.maximum))


def state_and_stability(point: Equilibrium | None) -> list[Any]:
    return [None, None] if point is None else [point.state, point.stable]


def kind_of(point: Equilibrium | None) -> str | None:
    return None if point is None else f"{point.kind} {point.shape}"


def outcome_of(model: Model) -> str | None:
    kind = attractor(model).kind
    return None if kind == "undecided" else str(kind)


def survivors(model: Model) -> str | None:
    outcome = attractor(model)
    return None if outcome.kind == "undecided" else names(outcome.survivors)


def diagram(model: Model, name: str, lo: float, hi: float) -> Diagram:
    return bifurcations(model, name, (lo, hi), cycles=False)


def invasion_threshold(result: Diagram, invader: str) -> float | None:
    """The lowest value at which a species starts or ceases to invade a stable state."""
    return next((p.value for p in result.points if p.invader == invader and p.others_stable), None)


def coexistence_range(result: Diagram) -> tuple[float, ...]:
    """The range around the model's own value in which all species rest at a stable equilibrium."""
    own = value_of(result.model, result.name)
    for branch in result.branches:
        if branch.present != result.model.species:
            continue
        for lo, hi in stable_stretches(branch):
            if lo <= own <= hi:
                return lo, hi
    return ()


def names(species: Iterable[str]) -> str:
    return ", ".join(species) or "none"


def number(value: float | None) -> str:
    return "(not found)" if value is None else f"{value:.5g}"


def numbers(values: Iterable[float]) -> str:
    return f"({', '.join(map(number, values))})"


def describe(point: Equilibrium | None) -> str:
    if point is None:
        return "no equilibrium"
    return f"the {kind_of(point)} {numbers(point.state)}"


def spectrum(point: Equilibrium | None) -> str:
    return "" if point is None else f"The eigenvalues there are {format_cell(point.eigenvalues)}."


def fate(model: Model) -> str:
    """Where the run from the model's initial state ends, in words."""
    outcome = attractor(model)
    if outcome.kind == "equilibrium":
        return describe(limit(model))
    if outcome.kind == "cycle":
        return f"a cycle of {names(outcome.survivors)} with period {outcome.period:.6g}"
    return f"an outcome classed as {outcome.kind}"


def imbalance(model: Model, state: Iterable[float]) -> str:
    """The per-capita rates at a state, which are all 0 at an equilibrium of all species."""
    return numbers(np.round(growth(model, jnp.array(state)), 3))
