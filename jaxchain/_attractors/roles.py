"""What each variable stands for in a verdict, according to the model's `Structure`."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._core.linearisation import total_weights
from .._core.model import Model
from .._core.structure import Group, Structure
from .._core.values import assign
from .._engines.model_batch import ModelBatch


@dataclasses.dataclass(frozen=True, eq=False)
class Roles:
    """Flags have an entry for each variable.

    Attributes:
        log: It is integrated as ln u.
        signed: Negative values are part of the model.
        counter: No rate reads it.
        quota: It is a drain that falls through 0 unless it is held there.
        populations: All that can be absent: the groups, each such drain, and then the fed groups.
        members: The variables of each population, as (population, variable).
        feeders: Likewise, those that must be 0 too for it to stay absent.
    """

    log: np.ndarray
    signed: np.ndarray
    counter: np.ndarray
    quota: np.ndarray
    populations: tuple[Group, ...]
    members: np.ndarray
    feeders: np.ndarray

    @property
    def can_vanish(self) -> np.ndarray:
        return np.asarray(self.members.any(axis=0))

    def wholly(self, flags: np.ndarray) -> np.ndarray:
        """For flags along the last axis, whether they cover each population and all that feeds it."""
        return np.asarray((flags[..., None, :] | ~(self.members | self.feeders)).all(axis=-1))

    def by_name(self, rates: np.ndarray) -> dict[str, float]:
        """One state's invasion rates, which each member of a population holds. NaN stands for none."""
        named = ((group.name, float(rates[group.members[0]])) for group in self.populations)
        return {name: rate for name, rate in named if not np.isnan(rate)}


def roles_of(model: Model) -> Roles:
    return _roles(model._definition.structure)


@functools.lru_cache(maxsize=64)
def _roles(structure: Structure) -> Roles:
    log, variables = np.array(structure.log), np.arange(len(structure.log))
    quota = np.array(structure.drain) & ~log
    own = [*structure.groups, *(Group(structure.species[i], (int(i),)) for i in np.flatnonzero(quota))]
    populations = (*sorted(own, key=lambda group: group.members), *structure.fed_groups)
    members, feeders = (
        np.array([np.isin(variables, getattr(group, part)) for group in populations], bool).reshape(
            -1, len(log)
        )
        for part in ("members", "fed_by")
    )
    counter = np.array(structure.counter)
    return Roles(log, np.array(structure.either_sign), counter, quota, populations, members, feeders)


def row_weights(rows: ModelBatch) -> np.ndarray:
    """The weights of the conserved totals, as (row, total, variable). Holding a drain at 0 breaks them."""
    model = rows.model
    totals = () if roles_of(model).quota.any() else model._definition.structure.totals
    varied = {name: column for name, column in rows.values.items() if name not in model.species}
    if all(total.weights for total in totals):
        weights = total_weights(model, totals)
    else:
        weights = _varied_weights(model, varied) if varied else _one_weighting(model, {})
    return np.broadcast_to(np.asarray(weights), (rows.count, len(totals), len(model.species)))


@jax.jit
def _one_weighting(model: Model, values: Mapping[str, Any]) -> Any:
    return total_weights(assign(model, values))


_varied_weights = jax.jit(jax.vmap(_one_weighting, (None, 0)))
