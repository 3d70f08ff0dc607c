"""A user's target abundances, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.checks import finite_array, is_traced
from .._core.errors import InputError, unknown_name
from .._core.model import Model

MAX_TARGETS = 10_000


def parse_targets(model: Model, target: Any) -> tuple[np.ndarray, bool]:
    """An array (target, species) with NaN for a species that is not named, and whether it is a batch."""
    listed = isinstance(target, Sequence) and not isinstance(target, str) and len(target) > 0
    tables = [_table(model, one) for one in (target if listed else [target])]
    targets = np.concatenate([np.atleast_2d(table) for table in tables])
    if len(targets) > MAX_TARGETS:
        raise InputError(
            f"One call takes up to {MAX_TARGETS:,} targets, not {len(targets):,}. Split them up."
        )
    return targets, listed or tables[0].ndim > 1


def _table(model: Model, target: Any) -> np.ndarray:
    given = dict(target.items()) if isinstance(target, Mapping) or hasattr(target, "to_dict") else {}
    if not given or is_traced(given):
        example = {model.species[0]: 1.0}
        raise InputError(f"target must map species to abundances, such as {example}, not {target!r:.60}.")
    columns = {}
    for name, value in given.items():
        if name not in model.species:
            raise unknown_name("species", name, model.species)
        columns[name] = column = finite_array(f"The target of {name!r}", value)
        if (column < 0).any() and not model._definition.structure.signed[model.species.index(name)]:
            raise InputError(
                f"The target of {name!r} is {column.min():g}, but abundances cannot be negative. "
                "Use 0 for an absent species, or leave it out to let it take any value."
            )
    shapes = {column.shape for column in columns.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        found = ", ".join(f"{name!r} has shape {column.shape}" for name, column in columns.items())
        raise InputError(f"Each target must be one number, or all must be equally long lists, but {found}.")
    return np.stack(np.broadcast_arrays(*(columns.get(name, np.nan) for name in model.species)), axis=-1)
