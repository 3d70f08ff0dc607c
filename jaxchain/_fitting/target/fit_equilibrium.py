"""Find parameters at which given abundances are an equilibrium."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._core.checks import (
    finite_array,
    is_traced,
    positive_number,
    require_concrete,
    species_index,
    tolerance,
    whole_number,
)
from ..._core.errors import InputError
from ..._core.free import Free, FreeSpec, parse_free
from ..._core.model import Model, require_autonomous
from .descent import default_optimizer
from .equations import Space
from .polish import Polisher
from .result import TargetFit, TargetFits
from .search import Candidate, TargetSearch

MAX_TARGETS = 10_000


def parse_targets(model: Model, target: Any) -> tuple[np.ndarray, bool]:
    """An array (target, species) with NaN for a species that is not named, and whether it is a batch."""
    listed = isinstance(target, Sequence) and not isinstance(target, str) and len(target) > 0
    tables = [_table(model, one) for one in (target if listed else [target])]
    targets = np.concatenate([np.atleast_2d(table) for table in tables])
    if len(targets) > MAX_TARGETS:
        raise InputError(
            f"One call takes up to {MAX_TARGETS:,} targets, not {len(targets):,}. Split them up."
        )
    return targets, listed or tables[0].ndim > 1


def _table(model: Model, target: Any) -> np.ndarray:
    given = dict(target.items()) if isinstance(target, Mapping) or hasattr(target, "to_dict") else {}
    if not given or is_traced(given):
        example = {model.species[0]: 1.0}
        raise InputError(f"target must map species to abundances, such as {example}, not {target!r:.60}.")
    columns = {}
    for name, value in given.items():
        species_index(name, model.species)
        columns[name] = column = finite_array(f"The target of {name!r}", value)
        if (column < 0).any() and not model._definition.structure.signed[model.species.index(name)]:
            raise InputError(
                f"The target of {name!r} is {column.min():g}, but abundances cannot be negative. "
                "Use 0 for an absent species, or leave it out to let it take any value."
            )
    shapes = {column.shape for column in columns.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        found = ", ".join(f"{name!r} has shape {column.shape}" for name, column in columns.items())
        raise InputError(f"Each target must be one number, or all must be equally long lists, but {found}.")
    return np.stack(np.broadcast_arrays(*(columns.get(name, np.nan) for name in model.species)), axis=-1)


def fit_equilibrium(
    model: Model,
    target: Any,
    free: FreeSpec,
    *,
    stable: bool = True,
    margin: float | None = None,
    rtol: float = 1e-8,
    optimizer: Any = None,
    steps: int = 200,
    starts: int = 8,
    seed: int = 0,
) -> TargetFit | TargetFits:
    """Find parameters at which `target` is an equilibrium and, by default, a stable one.

    Gradient descent runs from several starts, and a polish then meets the equations to rounding. Where many
    parameter sets serve, the result is the nearest found to the model's own values, in relative terms.

    Args:
        model: A model that does not depend on t, with the values to stay near.
        target: Abundances by species; 0 makes one absent. A species that is left out may take any value,
            and is kept present if that is possible. Equally long arrays, a DataFrame or a list of such
            mappings make a batch of targets.
        free: The parameters that may change: their names, or a mapping from each to `(lo, hi)`.
        stable: Whether the equilibrium must be stable.
        margin: The least rate at which disturbances must die out, in the model's units of time. By default
            the fit aims for a thousandth of a typical rate, and accepts less if it must.
        rtol: How far, relatively, the equilibrium may lie from the target.
        optimizer: Any optax optimiser. By default Adam, with a falling learning rate.
        steps: The number of steps of gradient descent.
        starts: The number of starts, of which the first is at the model's own values.
        seed: The seed of the other starts.

    Returns:
        A `Fit` that also has `state`, `eigenvalues`, `stable`, `free_directions` and `distance`; for a batch,
        a sequence of them. If `success` is false, `state` is the nearest equilibrium that was reached and
        `message` gives the reason.

    >>> import jaxchain as jc
    >>> fit = jc.fit_equilibrium(jc.models.rosenzweig_macarthur, {"x": 1.5, "y": 1.0}, ["K", "d"])
    >>> fit.success, {name: round(value, 9) for name, value in fit.estimates.items()}
    (True, {'K': 2.5, 'd': 0.3})
    """
    require_autonomous(model, "fit_equilibrium")
    require_concrete(model, "fit_equilibrium", "jaxchain.equilibrium")
    targets, is_batch = parse_targets(model, target)
    if margin is not None and not stable:
        raise InputError("margin is a margin of stability, so it needs stable=True.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r:.60}."
        )
    steps = whole_number("steps", steps)
    search = TargetSearch(
        Space(model, _free_parameters(model, free)),
        stable=bool(stable),
        margin=None if margin is None else positive_number("margin", margin),
        rtol=tolerance(rtol),
        optimizer=optimizer or default_optimizer(steps),
        steps=steps,
        starts=whole_number("starts", starts),
        seed=whole_number("seed", seed, least=0),
    )
    settings = {
        name: getattr(search, name) for name in ("stable", "margin", "rtol", "steps", "starts", "seed")
    }
    settings["optimizer"] = "adam" if optimizer is None else "custom"
    fits = tuple(_as_fit(search, search.solve(one), settings) for one in targets)
    return TargetFits(fits) if is_batch else fits[0]


def _free_parameters(model: Model, free: FreeSpec) -> Free:
    parsed = parse_free(model, free)
    if not parsed:
        raise InputError(
            f"free is empty. Name the parameters that may change, from: {', '.join(model._params)}."
        )
    for name in parsed.names:
        if name in model.species:
            raise InputError(
                f"An initial abundance does not move an equilibrium. Leave {name!r} out of free."
            )
    return parsed


def _as_fit(search: TargetSearch, outcome: Candidate, settings: dict[str, Any]) -> TargetFit:
    space, goal, free = search.space, outcome.goal, search.space.free
    values, state = space.parameters(outcome.z), space.state(outcome.z, goal.present)
    at_rest = outcome.miss < np.inf
    if at_rest:
        eigenvalues = np.sort_complex(np.linalg.eigvals(space.expand(outcome.z, goal.present).jacobian))[::-1]
        # Undo the rounding of logarithms.
        state = np.where(np.abs(state - goal.target) <= 1e-13 * np.abs(state), goal.target, state)
    else:
        state, eigenvalues = np.full_like(state, np.nan), np.full(len(state), np.nan, complex)
    directions = Polisher(space, goal, goal.movable(space)).free_directions(outcome.z) if at_rest else 0
    return TargetFit(
        model=free.assign(space.model, values),
        estimates=dict(zip(free.names, values.tolist(), strict=True)),
        bounds={name: (float(free.lower[i]), float(free.upper[i])) for i, name in enumerate(free.names)},
        loss=float(np.sum(search.misses(goal.target, state) ** 2)) if at_rest else np.inf,
        success=search.succeeds(outcome),
        message=" ".join([_verdict(search, outcome), *_remarks(search, outcome, directions)]),
        settings=settings,
        target={
            n: float(u) for n, u in zip(space.model.species, goal.target, strict=True) if not np.isnan(u)
        },
        state=state,
        eigenvalues=eigenvalues,
        stable=at_rest and outcome.stable,
        free_directions=directions,
        distance=search.distance(outcome),
    )


def _verdict(search: TargetSearch, outcome: Candidate) -> str:
    leading = f"the largest real part of an eigenvalue is {outcome.leading:.3g}"
    if search.succeeds(outcome):
        kind = "a stable equilibrium" if outcome.stable else "an equilibrium, but not a stable one"
        return f"The target is {kind}: {leading}."
    if outcome.miss <= search.rtol:
        lack = f" with a margin of {search.margin:g}" if outcome.stable else ""
        return f"The target is an equilibrium, but no allowed values found make it stable{lack}: {leading}."
    failure = "No allowed parameters were found to make the target an equilibrium."
    if outcome.miss == np.inf:
        return failure
    misses = search.misses(outcome.goal.target, search.space.state(outcome.z, outcome.goal.present))
    worst = search.space.model.species[int(misses.argmax())]
    return f"{failure} The nearest one reached is off by {100 * outcome.miss:.3g}% in {worst}."


def _remarks(search: TargetSearch, outcome: Candidate, directions: int) -> list[str]:
    space, goal, remarks = search.space, outcome.goal, []
    at_bound = np.minimum(outcome.z - space.lower, space.upper - outcome.z)[: space.count] < 1e-6
    if at_bound.any():
        remarks.append(f"At a bound: {', '.join(np.array(space.free.names)[at_bound])}.")
    if not search.succeeds(outcome):
        return [*remarks, "Free more parameters or widen their bounds."]
    if (lost := ~goal.present & np.isnan(goal.target)).any():
        remarks.append(f"Absent there: {', '.join(np.array(space.model.species)[lost])}.")
    if directions:
        count = "1 direction remains" if directions == 1 else f"{directions} directions remain"
        remarks.append(f"{count} free; these values are the nearest found to the model's own.")
    return remarks
