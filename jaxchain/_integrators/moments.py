"""Averages and variances over time, of the abundances and then the outputs: a run's "quantities" q.

Over a time T the average is I / T with I = int q dt, and the variance is S / T with S = int (q - c)^2 dt,
where c is the average. That is not known in advance, so after each step c moves to the average so far, which
takes T (new c - old c)^2 from S (Welford's update). No large numbers cancel, however small the variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.coordinates import from_coordinates, log_mask
from .._core.model import Model
from .._core.outputs import output_values
from .problem import Context

MOMENTS = frozenset({"average", "variance"})
# An integral starts at 0, and no step over a jump in q has a small error relative to that. So it is taken to
# be at least what the present q would give over this share of the run.
_LEAST_SHARE = 0.001


class Tally(NamedTuple):
    """What is kept beside the integrals. A part that is not needed is None."""

    centre: Any  # c
    undefined: Any  # for each output, whether it was NaN or infinite while it counted


def quantities(model: Model, t: Any, u: jax.Array) -> jax.Array:
    return jnp.concatenate([u, output_values(model, t, u)]) if model.outputs else u


def integrands(model: Model, t: Any, u: jax.Array, centre: Any) -> jax.Array:
    """The rates of I and, given a centre, of S. An output that is not finite adds 0, and so fails no run."""
    q = jnp.concatenate([u, _finite(output_values(model, t, u))]) if model.outputs else u
    return q if centre is None else jnp.concatenate([q, (q - centre) ** 2])


def first_moments(keep: frozenset[str], model: Model, t: Any, v: jax.Array) -> tuple[jax.Array, Tally]:
    """The integrals at the start, and their tally."""
    centre = integrands(model, t, from_coordinates(model, v), None) if "variance" in keep else None
    size = (len(v) + len(model.outputs)) * (1 if centre is None else 2)
    undefined = jnp.zeros(len(model.outputs), bool) if model.outputs else None
    return jnp.zeros(size, v.dtype), Tally(centre, undefined)


def after_piece(
    integrals: jax.Array, tally: Tally, model: Model, t: Any, u: jax.Array, counted: Any, window: Any
) -> tuple[jax.Array, Tally]:
    """Move the centre after a piece of path that ended at `(t, u)`. One not `counted` is in the transient."""
    if tally.undefined is not None:
        tally = tally._replace(
            undefined=tally.undefined | (counted & ~jnp.isfinite(output_values(model, t, u)))
        )
    if tally.centre is None:
        return integrals, tally
    total, squares = integrals.reshape(2, -1)
    elapsed = jnp.where(counted, t - window, 0)
    centre = jnp.where(elapsed > 0, total / elapsed, integrands(model, t, u, None))
    squares -= elapsed * (centre - tally.centre) ** 2
    return jnp.concatenate([total, squares]), tally._replace(centre=centre)


def recentred_slope(slope: jax.Array, centre: jax.Array) -> jax.Array:
    """The slope of all of y, which ends with I and S, about a new centre."""
    count = len(centre)
    return jnp.concatenate([slope[:-count], (slope[-2 * count : -count] - centre) ** 2])


def moments(integrals: jax.Array, tally: Tally, duration: Any) -> dict[str, jax.Array]:
    """The "average" and perhaps the "variance" of each quantity."""
    found = {"average": integrals / duration}
    if tally.centre is not None:
        average, variance = found["average"].reshape(2, -1)
        found = {"average": average, "variance": jnp.maximum(variance, 0)}
    if tally.undefined is None:
        return found
    undefined = jnp.pad(tally.undefined, (len(found["average"]) - len(tally.undefined), 0))
    return {name: jnp.where(undefined, jnp.nan, value) for name, value in found.items()}


def error_scale(context: Context, y0: jax.Array, y1: jax.Array, h: jax.Array, scale: jax.Array) -> jax.Array:
    """`Problem.scale` for the integrals that follow the coordinates in y, given the coordinates' `scale`."""
    model, plan, count = context.model, context.shared, len(scale)
    width, tiny = count + len(model.outputs), float(jnp.finfo(h.dtype).tiny) ** 0.9
    floor = jnp.where(log_mask(model), 0, h * scale) + tiny
    if len(y1) == 2 * count:
        return jnp.abs(y1[count:]) + floor
    rates = jnp.abs(y1[count:] - y0[count:]) / (h + tiny)
    least = _LEAST_SHARE * (plan.t1 - plan.window) * rates
    u = from_coordinates(model, y1[:count], error=context.exp_error)
    # A quantity is known only as well as the state is. Without this floor, one that is nearly 0 through
    # cancellation would have its rounding errors integrated.
    doubt = jnp.where(log_mask(model), u, scale)
    doubt = jnp.concatenate([doubt, output_scale(model, plan.window, u, doubt)])
    floors = [floor, least[count:width] + h * doubt[count:] + tiny]
    if len(rates) > width:
        floors.append(least[width:] + h * doubt * (jnp.sqrt(rates[width:]) + context.rtol * doubt) + tiny)
    return jnp.abs(y1[count:]) + jnp.concatenate(floors)


def output_scale(model: Model, t: Any, u: jax.Array, doubt: jax.Array) -> jax.Array:
    """How far each output may move, to first order, if each abundance moves by its `doubt`."""
    slopes = jax.jacrev(lambda u: output_values(model, t, u))(u) if model.outputs else jnp.zeros((0, len(u)))
    return _finite(jnp.abs(slopes.astype(u.dtype)) * doubt[None, :]).sum(axis=1)


def _finite(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, 0)
