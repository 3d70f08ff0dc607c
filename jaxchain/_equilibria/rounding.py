"""How far rounding can move a model's rates."""

import jax
import numpy as np

from .._core.coordinates import growth
from .._core.model import Model
from .._graph.rounding import magnitude

ROUNDOFF = 2 * float(np.finfo(np.float64).eps)


def growth_rounding_error(model: Model, u: jax.Array) -> jax.Array:
    """A bound on the rounding error of `growth(model, u)`, that of the inputs included."""
    return ROUNDOFF * magnitude(growth, model, u)
