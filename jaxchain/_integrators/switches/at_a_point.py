"""The rates at a state that may be sliding along a switch, for whoever has the state and not its modes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.model import Model
from .held import switches_of
from .modes import back_onto


class Slide(NamedTuple):
    model: Model  # with the rates in force there
    slides: jax.Array
    correction: Callable[[jax.Array], jax.Array]  # from abundances nearby to the way back, in coordinates


def slide_at(model: Model, t: Any, u: jax.Array, reach: Any) -> Slide | None:
    """It slides if it would cross a switch within a relative change of `reach`, and be pushed back.

    None for a model with no switch in its state.
    """
    if (switches := switches_of(model)) is None or not switches.on_state.any():
        return None
    fixed, t, u = jax.lax.stop_gradient((model, jnp.asarray(t, u.dtype), u))
    params, change, blank = fixed._params, fixed.rhs(u, t), jnp.zeros(switches.count, u.dtype)
    counts = (u != 0) & ~np.array(model.structure.counter)
    fastest = jnp.where(counts, jnp.abs(change / u), 0).max()
    ahead = jnp.where(fastest > 0, reach / fastest, 0)
    near = switches.renewed(t, u, params, blank, blank == 0)
    far = switches.renewed(t + ahead, u + ahead * change, params, near, switches.on_state)
    flag = jnp.where((near != far) & (jnp.cumsum(near != far) == 1), 1, blank)
    rates, (away, back) = switches.sides(t, u, params, (near, far, flag))
    slides = (away < 0) & (back > 0)

    def correction(nearby: jax.Array) -> jax.Array:
        gap = jnp.where(flag != 0, switches.gaps(t, nearby, params, near), 0).sum()
        return back_onto(model, u, rates, slides) * (gap / jnp.where(slides, away - back, 1))

    modes = jnp.stack([near, jnp.where(slides, far, near), jnp.where(slides, flag, 0)])
    return Slide(switches.holding(model, modes), slides, correction)
