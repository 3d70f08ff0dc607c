"""Weigh what the boundary sets and the runs say about permanence."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._attractors.invasion import rates_at, with_invaders
from .._attractors.local import linearise
from .._attractors.outcome import AttractorKind
from .._attractors.runs import Runs
from .._attractors.starts import Region
from .._core.coordinates import as_coordinates
from .._core.linearisation import leading_exponent
from .._equilibria.result import Equilibrium
from .average_lyapunov import best_weights, rounded, weights_by_group
from .boundary import BoundarySet, as_boundary_set, listed
from .singular import directional_rates, tied

_WHEN_RARE = (1e-6, 1e-9, 1e-12)  # shares of the usual abundance, at which a weak Allee effect still shows


class Evidence(NamedTuple):
    region: Region
    points: Sequence[Equilibrium]
    sets: Sequence[BoundarySet]
    on_boundary: Runs
    inside: Runs


class Finding(NamedTuple):
    permanent: bool | None
    reason: str
    attracting: Sequence[BoundarySet] = ()
    weights: Mapping[str, float] | None = None


class _Table(NamedTuple):
    """The invasion rates as (set, population). A singular set has a row for each way in."""

    sets: list[BoundarySet]
    rates: np.ndarray
    present: np.ndarray  # a fed group that cannot invade counts as present, since it follows its source


def _table(evidence: Evidence) -> _Table:
    region, names = evidence.region, [group.name for group in evidence.region.roles.populations]
    sets, rates, present = [], [np.zeros((0, len(names)))], []
    for each in itertools.filterfalse(functools.partial(_left_behind, region), evidence.sets):
        rates.append(
            directional_rates(region, each, np.array([each.invasion_rates.get(n, 0.0) for n in names]))
        )
        sets += [each] * len(rates[-1])
        present += [[name not in each.invasion_rates for name in names]] * len(rates[-1])
    return _Table(sets, rounded(np.vstack(rates)), np.reshape(present, (-1, len(names))).astype(bool))


def _left_behind(region: Region, each: BoundarySet) -> bool:
    """Whether the set lacks an abundance that grows from 0, and that the structure takes to have a sign.

    Births of r N (1 - N / K) make the susceptible of a host such a variable. Runs that keep it positive
    leave the set, as they would if it were a species that invades.
    """
    lacking = region.roles.signed & ~region.negative & (each.state == 0)
    if not lacking.any() or each.kind != AttractorKind.EQUILIBRIUM:
        return False
    v = with_invaders(region.rows, as_coordinates(region.rows.model, np.nan_to_num(each.state)), lacking)[
        None
    ]
    local = linearise(
        region.rows, np.zeros(1, int), t=np.zeros(1), v=v, positive=v < np.inf, size=np.ones_like(v)
    )
    return bool(leading_exponent(local.jacobian[0][np.ix_(lacking, lacking)]) > 0)


def weigh(evidence: Evidence) -> Finding:
    """The finding, if the sets are all that the boundary holds."""
    sets, rates, present = table = _table(evidence)
    if found := _closed_set(evidence, table) or lost_from_inside(evidence):
        return found
    if not sets:
        return Finding(True, "Nothing on the boundary draws in a run, and none from inside lost a species.")
    if not np.isfinite(rates).all():
        undefined = list(itertools.compress(sets, ~np.isfinite(rates).all(axis=1)))
        return Finding(None, f"An invasion rate is not finite on {listed(undefined)}.")
    if (common := best_weights(rates)).sign > 0:
        reason = "The weighted sum of the invasion rates is positive on every boundary set that was found."
        weights = zip(
            evidence.region.roles.populations,
            common.weights.tolist(),
            np.asarray(~present.all(axis=0)),
            strict=True,
        )
        kept = {group.name: weight for group, weight, absent in weights if absent}
        return Finding(True, reason, weights={name: w / sum(kept.values()) for name, w in kept.items()})

    worst = min(weights_by_group(_past_zero(evidence.region, table), present), key=lambda each: each.sign)
    binding = list(dict.fromkeys(sets[i] for i in worst.binding))
    if worst.sign > 0:
        return Finding(
            True,
            "Every boundary set that was found can be invaded, and no loop of invasions among them attracts. "
            "No single set of weights shows it, since some need their own.",
        )
    outcome = evidence.inside.outcome
    if (outcome.sinking.any() or outcome.disputed.any()) and len(binding) > 1 and worst.sign < 0:
        reason = f"Runs sink ever closer to a heteroclinic cycle through {listed(binding)}."
        return Finding(False, reason, binding)
    lack = "No weights suit the invasion rates" if worst.sign else "The invasion rates are 0, or balance,"
    return Finding(None, f"{lack} on {listed(binding)}. Yet no run from inside lost a species.")


def _closed_set(evidence: Evidence, table: _Table) -> Finding | None:
    """An equilibrium or cycle that no absent species can invade draws in some trajectories from inside."""
    closed = [
        each
        for each, rates, present in zip(*table, strict=True)
        if each.kind in (AttractorKind.EQUILIBRIUM, AttractorKind.CYCLE)
        and (present | (rates < 0)).all()
        and not len(tied(evidence.region, each))
    ]
    if not closed:
        return None
    rates = ", ".join(f"{name} {rate:.4g}" for name, rate in closed[0].invasion_rates.items())
    return Finding(False, f"No absent species can invade {closed[0].name} (rates: {rates}).", closed)


def lost_from_inside(evidence: Evidence) -> Finding | None:
    """What the runs alone show against permanence."""
    region, roles = evidence.region, evidence.region.roles
    judged = list(itertools.compress(region.rows.model.species, ~roles.signed & ~roles.counter))
    for end in sorted(evidence.inside.distinct, key=lambda end: end.kind == AttractorKind.UNBOUNDED):
        if end.kind == AttractorKind.UNBOUNDED:
            # Such a variable is as a rule an abundance, in a model that holds only up to some total.
            if (roles.signed & ~region.negative).any():
                return Finding(
                    None, "A run grew without bound, from a start at which the model may not hold."
                )
            return Finding(False, "A run that started with all species grew without bound.")
        if lost := [name for name in judged if name not in end.survivors]:
            found = as_boundary_set(end)
            drained = "".join(f" {name} reached 0 in a finite time." for name in end.loss_times)
            reason = f"A run that started with all species lost {', '.join(lost)}, and ended on {found.name}."
            return Finding(False, reason + drained, [found])
    return None


def _past_zero(region: Region, table: _Table) -> np.ndarray:
    """The rates, with a positive one for a species that leaves the empty state although its rate there is 0.

    That is a weak Allee effect. If all others decline there, their effect on it is finite, so it is enough
    that it grows when alone and rare.
    """
    rates, roles, rows = table.rates.copy(), region.roles, region.rows
    own = ~roles.feeders.any(axis=1)
    for i, each in enumerate(table.sets):
        level = (rates[i] == 0) & own
        if table.present[i, own].any() or (rates[i] > 0).any() or level.sum() != 1:
            continue
        states = np.nan_to_num(each.state) + np.outer(_WHEN_RARE, region.usual * roles.members[level][0])
        zero = np.zeros(len(states), int)
        grows = (rates_at(rows, zero, 0.0 * zero, as_coordinates(rows.model, states))[:, level] > 0).all()
        if grows and rows.model._definition.structure.autonomous:
            rates[i, level] = np.abs(rates[:, level]).max() or 1
    return rates
