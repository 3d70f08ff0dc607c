"""The flow that verdicts follow: the model's own, except that what has run out stays at 0."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.coordinates import (
    ABSENT,
    TRACE,
    from_coordinates,
    growth,
    is_absent,
    is_present,
    ratio_members,
    with_ratios,
)
from .._core.model import Model
from .._integrators.dense_output import Segment
from .._integrators.problem import Context, Problem
from .roles import roles_of

# A variable that is not a logarithm has no digits left below this, so it counts as 0.
VANISHED = 1e-270
# Species whose ratio matters are held at this level together: too low to matter, and far above `TRACE`.
_RATIO_LEVEL = 1e-40
# A drain has run out once the time that it has left is this share of the time so far. Steps then still count.
_LAST_MOMENT = 1e-9
# A per-capita loss that grows as u^-a takes a species to 0 in finite time. This is the least a that counts.
_LEAST_POWER = 0.01
_NEAR_THE_TRACE = np.log(1e10 * TRACE)  # below `TRACE` such a loss stops growing


def abundances(model: Model, v: jax.Array, error: float = 0.0, trace: float = TRACE) -> jax.Array:
    """With a trace of each absent species, since many rates have no derivative at 0."""
    roles, ratios = roles_of(model), ratio_members(model)
    v = with_ratios(model, v, _RATIO_LEVEL)
    u = from_coordinates(model, jnp.where(roles.log, jnp.maximum(v, np.log(trace)), v), error=error)
    floored = (ratios.any(axis=0) | roles.quota) & ~roles.log & ~roles.signed
    return jnp.where(floored, jnp.maximum(u, trace), u) if floored.any() else u


def true_rates(model: Model, t: Any, v: jax.Array, traced: jax.Array) -> jax.Array:
    """The rates of the coordinates, from those at `abundances`, less what the traces alone have fed."""
    roles = roles_of(model)
    if roles.quota.any():
        traced = jnp.where(roles.quota & (v <= 0) & ~(traced > 0), 0, traced)
    exposed = (roles.feeders.any(axis=1) | (roles.members & ratio_members(model).any(axis=0)).any(axis=1))[
        :, None
    ]
    if not (fed := ((exposed & roles.members).any(axis=0) | roles.counter) & ~roles.log & ~roles.quota).any():
        return traced
    exact = growth(model, from_coordinates(model, v), t)
    # A ratio is 0/0 only where the flows that it scales are 0 too.
    return jnp.where(fed, jnp.where(jnp.isfinite(exact), exact, jnp.where(v == 0, 0, traced)), traced)


@dataclasses.dataclass(frozen=True)
class LongRun(Problem):
    """A problem on that flow. `drains` holds the positions of the variables that may run out."""

    drains: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)

    def flow(self, t: Any, v: jax.Array, context: Context) -> jax.Array:
        model = context.model
        return true_rates(model, t, v, growth(model, abundances(model, v, context.exp_error), t))

    def rates(self, t: jax.Array, y: jax.Array, memory: Any, context: Context) -> jax.Array:
        return self.flow(t, y, context)

    def emptied(self, v: jax.Array, context: Context) -> Any:
        """The drains that are at 0."""
        return np.isin(np.arange(len(v)), self.drains) & jnp.where(
            roles_of(context.model).log, is_absent(v), v <= 0
        )

    def run_out(self, path: Segment, v: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        """The coordinates after a step with whatever has just run out at 0, and flags for that, or None.

        A drain runs out in a finite time. A group of stages or patches does so by underflow, before rounding
        errors of either sign are all that is left of it.
        """
        roles = roles_of(context.model)
        drain = np.isin(np.arange(len(v)), self.drains)
        staged = roles.members[~roles.feeders.any(axis=1) & (roles.members.sum(axis=1) > 1)]
        if not (drain.any() or len(staged)):
            return v, None
        spent = jnp.zeros(len(v), bool)
        for members in staged:
            top = jnp.where(members, jnp.abs(v), 0).max()
            spent |= members & (top > 0) & (top < VANISHED)
        if drain.any():
            fall = -path.slope1 * _LAST_MOMENT * jnp.maximum(jnp.abs(path.t1), path.t1 - context.row.t0)
            quickens = path.slope1 < path.slope0 * (1 + _LEAST_POWER * (path.y0 - path.y1))
            plunges = is_present(v) & quickens & (path.slope0 < 0) & ((fall > 1) | (v < _NEAR_THE_TRACE))
            spent |= drain & jnp.where(roles.log, plunges, (path.y0 > 0) & (v <= fall))
        return jnp.where(spent, np.where(roles.log, ABSENT, 0), v), spent


def any_of(flags: Any) -> Any:
    """For `Update.restart`, which must be False itself where nothing can ever run out."""
    return False if flags is None else flags.any()
