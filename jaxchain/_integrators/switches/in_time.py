"""Find the next switch in time, however short the stretch after it.

If a gap g falls no faster than m over a window, it stays positive for a time g / m. That is the interval
Newton method (Moore, Kearfott and Cloud, Introduction to Interval Analysis, 2009, section 8.2), which nears
the first root from the left and cannot pass it. The search runs ahead of the steps, which never overtake it.
For a gap that is linear in t, as that of `t % 1 > 0.5` is while `%` is held, one round gives the root.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..discontinuities import margin
from ..problem import Context
from .held import Switches
from .intervals import Interval, bounds
from .sites import TIME

_ROUNDS = 3  # for each step. A root takes about six, so the search mostly finds it before the steps do.
_GROWTH = 4


class Search(NamedTuple):
    clear: jax.Array  # no switch comes before this time
    window: jax.Array
    nudge: jax.Array  # the least advance, which grows while rounding or a pole leaves nothing certain


def just_after(t: Any) -> jax.Array:
    """Where the modes that hold from t on are read: past any doubt about `t < 10` and `t <= 10`."""
    return t + (4 * margin(t) + 1e-30)


def searched(search: Search, switches: Switches, held: jax.Array, context: Context, horizon: Any) -> Search:
    """The search, taken further."""
    params, u = context.model._params, jnp.ones(len(context.model.species), held.dtype)

    def gaps(t: jax.Array) -> list[jax.Array]:
        every = zip(switches.sites, switches.all_gaps(context.direction * t, u, params, held), strict=True)
        return [gap for site, ends in every if site.source == TIME for gap in ends]

    def slopes(t: jax.Array) -> list[jax.Array]:
        return jax.jvp(gaps, (t,), (jnp.ones_like(t),))[1]

    for _ in range(_ROUNDS):
        clear, window, nudge = search
        t = just_after(clear)
        now, falls = jnp.concatenate(gaps(t)), bounds(slopes, t, t + window)
        linear = not any(isinstance(fall, Interval) for fall in falls)
        least = jnp.concatenate([fall.lo if isinstance(fall, Interval) else fall for fall in falls])
        reach = jnp.where(least < 0, now * (-1 / least), 0)
        safe = jnp.where((least >= 0) | ~(now < jnp.inf), jnp.inf, reach).min()
        safe = safe if linear else jnp.minimum(safe, window)
        floor, rests = jnp.maximum(nudge, t - clear), jnp.any(now < 0) & (t < horizon)
        resized = jnp.where(safe < window, jnp.maximum(2 * safe, window / _GROWTH), _GROWTH * window)
        search = Search(
            jnp.where(rests, clear, jnp.minimum(t + jnp.maximum(safe, nudge), horizon)),
            window if linear else jnp.where(rests, window, jnp.maximum(resized, floor)),
            jnp.where(~rests & (safe < floor), _GROWTH * floor, 0),
        )
        if linear:
            break
    return jax.lax.stop_gradient(search)


def unbounded_operation(switches: Switches) -> str | None:
    """An operation in a condition on time that has no rule for its bounds, if there is one."""
    found: list[str | None] = []

    def survey(t: Any, u: Any, params: Any, held: Any) -> None:
        def gaps(t: jax.Array) -> list[jax.Array]:
            every = zip(switches.sites, switches.all_gaps(t, u, params, held), strict=True)
            return [gap for site, ends in every if site.source == TIME for gap in ends]

        falls = bounds(lambda t: jax.jvp(gaps, (t,), (jnp.ones_like(t),))[1], t, t)
        found.extend(fall.guessed for fall in falls if isinstance(fall, Interval))

    jax.eval_shape(survey, *switches.definition.example, jax.ShapeDtypeStruct((switches.count,), float))
    return next(filter(None, found), None)
