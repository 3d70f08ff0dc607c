"""What a sensitivity is taken by, and what comes of it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError
from .._core.model import Model
from .._core.values import entries, locate, value_of

MAX_INPUTS = 2000


class Inputs(NamedTuple):
    """Single numbers in a model. Each direction is a parameter or species, and a flat index into it."""

    names: list[str]
    values: np.ndarray
    directions: tuple[tuple[str, int], ...]


class Response(NamedTuple):
    """A quantity along `coords`. Its derivatives have an axis for the inputs before the last."""

    coords: Mapping[str, Any]
    value: np.ndarray
    derivative: np.ndarray
    relative: np.ndarray  # the derivative over the value


def relative_to(value: np.ndarray, derivative: np.ndarray) -> np.ndarray:
    return derivative / np.where(value == 0, np.nan, value)[..., None, :]


def choose_inputs(model: Model, by: Any, *, initial: bool) -> Inputs:
    """The numbers that `by` names, with arrays taken apart. `initial` allows initial abundances."""
    if by is None:
        by = [*model._params, *(model.species if initial else ())]
    directions: dict[str, tuple[str, int]] = {}
    for name in by if isinstance(by, Iterable) and not isinstance(by, str) else [by]:
        base, _ = locate(model, str(name))
        if base in model.species and not initial:
            raise InputError(f"An equilibrium does not depend on where {base!r} starts. Leave it out of by.")
        directions |= entries(model, str(name))
        if len(directions) > MAX_INPUTS:
            raise InputError(
                f"sensitivity takes at most {MAX_INPUTS:,} numbers. Name fewer in by, "
                'or use jax.grad on simulate with adjoint="reverse".'
            )
    if not directions:
        raise InputError("There is no parameter to differentiate by. Name at least one in by.")
    values = np.array([np.ravel(value_of(model, base))[index] for base, index in directions.values()])
    return Inputs(list(directions), values, tuple(directions.values()))
