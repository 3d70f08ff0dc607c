"""Weigh what the boundary sets and the runs say about permanence.

The product of u_i ** w_i is an average Lyapunov function if the sum of w_i r_i is positive on every boundary
set, where r_i is the invasion rate of species i there. The model is then permanent (Hofbauer and Sigmund,
Evolutionary Games and Population Dynamics, 1998, section 12.2; Schreiber, Journal of Differential Equations
162, 2000). A linear program finds the weights.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from .._attractors.equilibrium_test import linearise
from .._attractors.outcome import UNBOUNDED, UNDECIDED, AttractorKind
from .._core.coordinates import as_coordinates
from .._engines.model_batch import ModelBatch
from .._equilibria.index_check import IndexCheck
from .._equilibria.result import Equilibrium
from .boundary import BoundaryRuns, BoundarySet, as_boundary_set

# An invasion rate below this share of that species' largest cannot be told from 0.
_ZERO = 1e-9


class Weighting(NamedTuple):
    """The best weights for some boundary sets, and the sets that hold them back."""

    weights: np.ndarray  # with a sum of 1, and all above 0 if the sign is
    sign: int  # of the least weighted sum of invasion rates; 0 within rounding
    binding: np.ndarray


def rounded(rates: np.ndarray) -> np.ndarray:
    """Invasion rates as (set, species), with 0 for those that are lost in rounding."""
    rate_scale = _largest(np.where(np.isfinite(rates), rates, 0), axis=0)
    # The second term is for a species whose rates all come from the traces that stand for absent ones.
    return np.where(np.abs(rates) < _ZERO * rate_scale + 1e-40 * rate_scale.max(), 0, rates)


def best_weights(rates: np.ndarray) -> Weighting:
    """Maximise the least weighted sum of finite invasion rates over the sets, by a linear programme."""
    sets, species = rates.shape
    # Each species' and each set's own pace is divided out, so that a slow one counts like a fast one.
    rate_scale = _largest(rates, axis=0)
    scaled = rates / rate_scale / _largest(rates / rate_scale, axis=1)
    # The unknowns are the weights and the margin, which each sum must reach.
    best = linprog(
        np.append(np.zeros(species), -1),
        A_ub=np.column_stack([-scaled, np.ones(sets)]),
        b_ub=np.zeros(sets),
        A_eq=[np.append(np.ones(species), 0)],
        b_eq=[1],
        bounds=[(0, None)] * species + [(None, None)],
    )
    margin = best.x[-1]
    weights = (best.x[:-1] + max(margin, 0) / (4 * species)) / rate_scale[0]
    sign = int(np.sign(margin)) if abs(margin) > 1e-6 else 0
    return Weighting(weights / weights.sum(), sign, np.flatnonzero(best.ineqlin.marginals < -_ZERO))


def weights_by_group(rates: np.ndarray, present: np.ndarray) -> list[Weighting]:
    """A weighting for each group of sets that could lead to each other and back. Each may have its own.

    A trajectory can run from one set to another only if the newcomers can grow on the first, and those that
    leave can decline on the second.
    """
    arrives = (present[None, :] & ~present[:, None] & (rates[:, None] < 0)).any(axis=2)
    leaves = (present[:, None] & ~present[None, :] & (rates[None, :] > 0)).any(axis=2)
    count, group = connected_components(~arrives & ~leaves, connection="strong")
    found = []
    for members in (np.flatnonzero(group == number) for number in range(count)):
        weighting = best_weights(rates[members])
        found.append(weighting._replace(binding=members[weighting.binding]))
    return found


def _largest(rates: np.ndarray, axis: int) -> np.ndarray:
    largest = np.abs(rates).max(axis=axis, keepdims=True, initial=0)
    return np.where(largest > 0, largest, 1)


class Evidence(NamedTuple):
    permanent: bool | None
    reason: str
    attracting: Sequence[BoundarySet] = ()
    weights: Mapping[str, float] | None = None


def weigh(rows: ModelBatch, sets: Sequence[BoundarySet], inside: BoundaryRuns, usual: np.ndarray) -> Evidence:
    """The finding, if `sets` is all that the boundary holds."""
    species = np.array(rows.model.species, object)[rows.log]
    rates = np.reshape(
        [[each.invasion_rates.get(name, 0.0) for name in species] for each in sets], (-1, len(species))
    )
    rates, present = (
        rounded(rates),
        np.reshape([np.isin(species, each.present) for each in sets], rates.shape),
    )
    if found := _closed_set(sets, rates, present) or _lost_from_inside(rows, inside):
        return found
    if not sets:
        return Evidence(True, "No run stayed on the boundary, and none from inside lost a species.")
    if not np.isfinite(rates).all():
        undefined = list(itertools.compress(sets, ~np.isfinite(rates).all(axis=1)))
        return Evidence(None, f"An invasion rate is not defined on {_names(undefined)}.")
    if (common := best_weights(rates)).sign > 0:
        reason = "The weighted sum of the invasion rates is positive on every boundary set that was found."
        return Evidence(True, reason, weights=dict(zip(species, common.weights.tolist(), strict=True)))

    worst = min(weights_by_group(_past_zero(rows, sets, rates, usual), present), key=lambda each: each.sign)
    binding = [sets[i] for i in worst.binding]
    if worst.sign > 0:
        return Evidence(
            True,
            "Every boundary set that was found can be invaded, and no loop of invasions among them attracts. "
            "No single set of weights shows it, since some need their own.",
        )
    if inside.outcome.sinking.any() and len(binding) > 1 and worst.sign < 0:
        reason = f"Runs sink ever closer to a heteroclinic cycle through {_names(binding)}."
        return Evidence(False, reason, binding)
    lack = "No weights suit the invasion rates" if worst.sign else "The invasion rates are 0, or balance,"
    return Evidence(None, f"{lack} on {_names(binding)}. Yet no run from inside lost a species.")


def _closed_set(sets: Sequence[BoundarySet], rates: np.ndarray, present: np.ndarray) -> Evidence | None:
    """An equilibrium or cycle that no absent species can invade draws in some trajectories from inside."""
    exact = [each.kind in (AttractorKind.EQUILIBRIUM, AttractorKind.CYCLE) for each in sets]
    closed = list(itertools.compress(sets, (present | (rates < 0)).all(axis=1) & np.array(exact, bool)))
    if not closed:
        return None
    listed = ", ".join(f"{name} {rate:.4g}" for name, rate in closed[0].invasion_rates.items())
    return Evidence(False, f"No absent species can invade {closed[0].name} (rates: {listed}).", closed)


def _lost_from_inside(rows: ModelBatch, inside: BoundaryRuns) -> Evidence | None:
    can_vanish = list(itertools.compress(rows.model.species, ~rows.signed))
    for end in (inside.ends[first] for first in inside.firsts):
        if end.kind == AttractorKind.UNBOUNDED:
            return Evidence(False, "A run that started with all species grew without bound.")
        if lost := [name for name in can_vanish if name not in end.survivors]:
            found = as_boundary_set(end)
            reason = f"A run that started with all species lost {', '.join(lost)}, and ended on {found.name}."
            return Evidence(False, reason, [found])
    return None


def _past_zero(
    rows: ModelBatch, sets: Sequence[BoundarySet], rates: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """The rates, with a positive one for a species that leaves the empty state although its rate there is 0.

    That is a weak Allee effect. If all others decline there, their effect on it is finite, so it is enough
    that it grows when alone and rare.
    """
    rates = rates.copy()
    for i, each in enumerate(sets):
        if not each.present and rows.log.all() and (rates[i] <= 0).all() and (rates[i] == 0).sum() == 1:
            alone = rates[i] == 0
            v = as_coordinates(rows.model, np.outer([1e-6, 1e-9, 1e-12], usual * alone))
            local = linearise(
                rows, np.zeros(3, int), t=np.zeros(3), v=v, positive=v < np.inf, size=np.ones_like(v)
            )
            if rows.model._definition.structure.autonomous and (local.rates[:, alone] > 0).all():
                rates[i, alone] = np.abs(rates[:, alone]).max() or 1
    return rates


def blind_spot(
    rows: ModelBatch, points: Sequence[Equilibrium], on_boundary: BoundaryRuns, inside: BoundaryRuns
) -> str:
    """Why the boundary may hold more than was found, or "" if there is no sign of that."""
    kind, faces = on_boundary.outcome.verdict.kind, on_boundary.starts != 0

    def alone(face: np.ndarray) -> str:
        return f"{'+'.join(itertools.compress(rows.model.species, face)) or 'no species'} alone"

    if (kind == UNBOUNDED).any():
        return f"{alone(min(faces[kind == UNBOUNDED], key=sum))} grows without bound, so that shows nothing"
    if getattr(points, "index_check", None) == IndexCheck.FAILED:
        return "an equilibrium may be missing"
    if any(point.continuum and point.invasion_rates for point in points):
        return "the invasion rates may change along a continuum of equilibria"
    if on_boundary.outcome.status.any() or inside.outcome.status.any():
        return "some runs failed"
    # A heteroclinic cycle joins sets that are on the list already.
    if (unsettled := (kind == UNDECIDED) & ~on_boundary.outcome.sinking).any():
        return f"a run with {alone(faces[unsettled][0])} did not settle; raise max_steps"
    ends = [on_boundary.ends[first] for first in on_boundary.firsts]
    for end in ends:
        if end.invasion_rates and end.kind in (AttractorKind.CHAOS, AttractorKind.QUASIPERIODIC):
            return f"{as_boundary_set(end).name} may hold cycles with other invasion rates"
    forced = not rows.model._definition.structure.autonomous
    for face in np.unique(faces, axis=0):
        reached = np.unique(on_boundary.basin[(faces == face).all(axis=1) & (kind != UNDECIDED)])
        # What parts an equilibrium from another is usually a saddle, which the search for equilibria finds.
        for one, other in itertools.permutations([ends[basin] for basin in reached], 2):
            if forced or (one.kind == AttractorKind.CYCLE and one.survivors == other.survivors):
                return f"{alone(face)} can end in several ways, and no run finds the unstable cycles between"
    return ""


def _names(sets: Sequence[BoundarySet]) -> str:
    *others, last = [each.name for each in sets] or ["the boundary"]
    return f"{', '.join(others)} and {last}" if others else last
