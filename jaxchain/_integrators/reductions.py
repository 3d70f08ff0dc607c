"""What a run keeps of its path, and when a species is lost: the same with and without noise."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from .._core.coordinates import ABSENT, from_coordinates, is_present, log_mask
from .._core.model import Model

EXTREMES = {"minimum": jnp.minimum, "maximum": jnp.maximum}


def first_extremes(keep: frozenset[str], v: jax.Array) -> dict[str, jax.Array]:
    return {name: v for name in EXTREMES if name in keep}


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


def reduced(model: Model, kept: Mapping[str, Any], duration: Any) -> dict[str, Any]:
    """Abundances from the coordinates that were kept, and the "average" from its integral."""
    results = {name: from_coordinates(model, kept[name]) for name in ("final", *EXTREMES) if name in kept}
    return results | ({"average": kept["average"] / duration} if "average" in kept else {})


def without_the_rare(v: jax.Array, floor: Any) -> jax.Array:
    """A state that was set, at the start or by a pulse, with the species below their floor made absent."""
    return v if floor is None else jnp.where(v < floor, ABSENT, v)


def dying(model: Model, v: jax.Array, lowest: jax.Array, floor: Any) -> jax.Array:
    """The species that are still present at `v`, but fell below their floor on the way there."""
    return (lowest < floor) & log_mask(model) & is_present(v)
