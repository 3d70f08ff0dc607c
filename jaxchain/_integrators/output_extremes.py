"""The least and the greatest value of each output within a piece of path.

Both are values that the output really takes, so a share never passes 1, nor a distance 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core.coordinates import from_coordinates, log_mask
from .._core.model import Model
from .._core.outputs import output_value, output_values
from .dense_output import Segment
from .methods import quartic
from .moments import output_scale
from .problem import Context, state_scale

# The quartic only says where to look, so it may miss a smooth output by many tolerances at no cost.
_ALLOWED_MISFIT = 30.0
# At a jump it misses at any length, so steps are not halved below `rtol` times this share of the run.
_SHORTEST_SHARE = 0.001


class Extremes(NamedTuple):
    lowest: jax.Array
    highest: jax.Array
    unresolved: Any = False  # an output turns too sharply for a step of this length


def within_step(path: Segment, context: Context) -> Extremes:
    """Lay a quartic through each output, and evaluate the output itself where that turns."""
    model, plan, h = context.model, context.shared, path.t1 - path.t0

    def outputs(t: Any, v: jax.Array) -> jax.Array:
        return output_values(model, t, from_coordinates(model, v))

    def with_slope(t: jax.Array, v: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, change = jax.jvp(outputs, (t, v), (h, h * slope))
        return value, jnp.where(jnp.isfinite(change), change, 0)

    def at(fractions: jax.Array) -> jax.Array:
        places = ((path.t0 + h * part, from_coordinates(model, path.at(part))) for part in fractions)
        return jnp.stack(
            [output_value(model, name, *at) for name, at in zip(model.outputs, places, strict=True)]
        )

    first, start = with_slope(path.t0, path.y0, path.slope0)
    last, end = with_slope(path.t1, path.y1, path.slope1)
    middle = outputs(path.t0 + h / 2, path.at(0.5))
    powers = quartic(last - first, middle - first, start, end)
    curve = Segment(path.t0, path.t1, first, last, start, end, powers, path.arrived)
    turns = [at(fractions) for fractions in curve.turning_points]
    misfit = jnp.maximum(
        *(jnp.abs(g - curve.at(f)) for g, f in zip(turns, curve.turning_points, strict=True))
    )

    u = from_coordinates(model, path.y1)
    doubt = jnp.where(log_mask(model), u, state_scale(context, path.y0, path.y1))
    size = jnp.maximum(jnp.abs(first), jnp.abs(last)) + output_scale(model, path.t1, u, doubt)
    unresolved = jnp.any(misfit > _ALLOWED_MISFIT * context.rtol * size)
    long_enough = h > context.rtol * _SHORTEST_SHARE * (plan.t1 - plan.t0) + 256 * jnp.finfo(
        h.dtype
    ).eps * jnp.abs(path.t1)
    seen = jnp.stack([first, middle, last, *turns])
    return Extremes(seen.min(axis=0), seen.max(axis=0), unresolved & long_enough)


def within_bridge(model: Model, ts: tuple[Any, Any], ends: tuple[Any, Any], species: Extremes) -> Extremes:
    """With noise: at the ends of the piece, and with each species in turn at its own extremes.

    That is exact for an output that rises or falls with one species. For others the error is of the size of
    the noise in one step.
    """
    first, last, lowest, highest = (from_coordinates(model, v) for v in (*ends, *species[:2]))
    alone, middle = jnp.eye(len(first), dtype=bool), (first + last)[None, :] / 2
    states = jnp.concatenate([jnp.where(alone, extreme[None, :], middle) for extreme in (lowest, highest)])
    between = jax.vmap(output_values, (None, None, 0))(model, (ts[0] + ts[1]) / 2, states)
    seen = jnp.vstack([output_values(model, ts[0], first), output_values(model, ts[1], last), between])
    return Extremes(seen.min(axis=0), seen.max(axis=0))
