"""A run by `diffrax.diffeqsolve` itself, for whoever names one of its adjoints.

A species is u = c exp(v), where v follows its per-capita rate. The factor c is 1 if it is present and 0 if it
is absent, and carries the derivative by its initial abundance, which is therefore right at 0 too.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from .._core.coordinates import ABSENT, growth, log_mask, smooth_growth
from .._core.model import Model, initial_state
from .._core.status import Status
from .derivatives import Jets
from .solve import Inputs

_LARGEST_LOG = 600  # an absent species' v may grow for ever, and 0 times its exponential must stay 0
_SMALLEST_SIZE = (
    1e-3  # of the largest initial value, below which a variable with inflow has an absolute error
)


def _abundances(model: Model, factor: jax.Array, v: jax.Array) -> jax.Array:
    log = log_mask(model)
    capped = jnp.where(log & ~((factor == 0) & (v > _LARGEST_LOG)), v, _LARGEST_LOG)
    return jnp.where(log, factor * jnp.exp(capped), v)


def _rates(t: Any, v: jax.Array, args: tuple[Model, jax.Array]) -> jax.Array:
    (model, factor), u = args, _abundances(*args, v)
    if model._definition.per_capita:
        return growth(model, u, t)
    return jax.lax.cond((factor == 0).any(), smooth_growth, growth, model, u, t)


def by_diffrax(solver: Any, adjoint: diffrax.AbstractAdjoint, max_steps: int, inputs: Inputs) -> Jets:
    model, t0, t1, ts, jumps, _, rtol, _ = inputs
    log, u0 = log_mask(model), initial_state(model)
    present, fixed = log & (u0 != 0), jax.lax.stop_gradient(u0)
    unit = jnp.where(present, fixed, 1)
    factor, v0 = jnp.where(log, u0 / unit, 1), jnp.where(log, jnp.log(unit), u0)
    largest = jnp.abs(fixed).max()
    sizes = jnp.where(log, 1, _SMALLEST_SIZE * jnp.where(largest > 0, largest, 1))

    # The error of a logarithm is relative already, so only the other variables have a tolerance in
    # proportion. A backward solve integrates more than the state, so it needs one tolerance for all.
    uniform = isinstance(adjoint, diffrax.BacksolveAdjoint)
    tolerances = (rtol, rtol * sizes.min()) if uniform else (jnp.where(log, 0, rtol), rtol * sizes)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        tolerances = (rtol, rtol * sizes.min())
    controller: Any = diffrax.PIDController(*tolerances)
    if jumps is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    solution = diffrax.diffeqsolve(
        *(diffrax.ODETerm(_rates), solver, t0, t1, None, v0, (model, factor)),
        saveat=diffrax.SaveAt(ts=jnp.append(ts, t1)),
        stepsize_controller=controller,
        adjoint=adjoint,
        max_steps=max_steps,
        throw=False,
    )
    spent = solution.result == diffrax.RESULTS.max_steps_reached
    good = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(solution.ys).all()
    status = jnp.where(
        good, Status.OK.value, jnp.where(spent, Status.MAX_STEPS.value, Status.NOT_FINITE.value)
    )

    def parts(v: jax.Array) -> tuple[jax.Array, jax.Array]:
        held = jax.lax.stop_gradient(v)
        w = jnp.where(
            present, factor * jnp.exp(jnp.where(present, v - held, 0)) - 1, _abundances(model, factor, v)
        )
        return jnp.where(log & ~present, ABSENT, held), w - jax.lax.stop_gradient(w)

    v, w = jax.vmap(parts)(jnp.where(good, solution.ys, 1))
    reached = jnp.where(jnp.isfinite(solution.ts), solution.ts, t0).max()
    return Jets(
        (v[:-1], v[-1:]), (w[:-1], w[-1:]), status.astype(jnp.int8), solution.stats["num_steps"], reached
    )
