"""What a run keeps of its path: the same with and without noise.

What is kept has a value for each species and then for each output. `moments.py` has averages and variances.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._core.coordinates import from_coordinates
from .._core.model import Model
from .._core.outputs import output_values

EXTREMES = {"minimum": jnp.minimum, "maximum": jnp.maximum}


def and_outputs(model: Model, t: Any, v: jax.Array) -> jax.Array:
    """The coordinates followed by the outputs: the form in which final values and extremes are kept."""
    return jnp.concatenate([v, output_values(model, t, from_coordinates(model, v))]) if model.outputs else v


def first_extremes(keep: frozenset[str], model: Model, t: Any, v: jax.Array) -> dict[str, jax.Array]:
    return {name: and_outputs(model, t, v) for name in EXTREMES if name in keep}


def with_piece(
    kept: Mapping[str, Any],
    counting: Any,
    v: jax.Array,
    lowest: Callable[[], Any],
    highest: Callable[[], Any],
) -> dict[str, Any]:
    """The extremes after a piece of path that leaves the state at `v`. Until `counting`, they follow it."""
    updated = dict(kept)
    for (name, pick), extreme in zip(EXTREMES.items(), (lowest, highest), strict=True):
        if name in kept:
            updated[name] = jnp.where(counting, pick(pick(kept[name], extreme()), v), v)
    return updated


def reduced(model: Model, kept: Mapping[str, Any]) -> dict[str, Any]:
    """The final values and extremes that were kept, with abundances in place of coordinates."""
    count = len(model.species)

    def converted(values: jax.Array) -> jax.Array:
        u = from_coordinates(model, values[:count])
        return jnp.concatenate([u, values[count:]]) if model.outputs else u

    return {name: converted(kept[name]) for name in ("final", *EXTREMES) if name in kept}
