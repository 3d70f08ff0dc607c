"""A web of any size in which every interaction is linear."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from .._core.checks import finite_array
from .._core.define import model
from .._core.definition import Param
from .._core.errors import InputError
from .._core.model import Model
from .._core.values import with_values
from ._names import species_names


def generalized_lotka_volterra(
    r: ArrayLike, A: ArrayLike, *, species: Sequence[str] | None = None, initial: ArrayLike = 1.0
) -> Model:
    """Build the model x_i' = x_i (r_i + sum_j A_ij x_j).

    `r` and `A` become array parameters, and an entry goes by a name such as "A[0,1]". Models with the same
    species share their compiled code.

    Args:
        r: Each species' growth rate when all are rare.
        A: The interaction matrix. A[i, j] is the effect of species j on species i, so self-limitation
            and competition are negative.
        species: The names. By default, the column labels of `A` if it is a labelled DataFrame, else
            x1, x2, ... Labelled pandas arguments are matched to these names, whatever their order.
        initial: The initial abundances, or one for all.

    >>> web = generalized_lotka_volterra([1, -0.5], [[-1, -1], [2, 0]], species=["hare", "lynx"])
    >>> web.rhs([0.25, 0.75]).tolist()
    [0.0, 0.0]
    """
    shape = finite_array("A", A).shape
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"A must be a square matrix, with a row for each species, not of shape {shape}.")
    count = shape[0]
    names = species_names(_labels(A, "columns") if species is None else species, count)
    rates, start = _in_order("r", r, names), _in_order("initial", initial, names)
    for what, array, shapes in (("r", rates, [(count,)]), ("initial", start, [(), (count,)])):
        if array.shape not in shapes:
            raise InputError(f"{what} must hold one value for each of A's {count} rows, not {array.size}.")
    abundances = dict(zip(names, start * np.ones(count), strict=True))
    return with_values(_web(names), {"r": rates, "A": _in_order("A", A, names), **abundances})


def _labels(value: Any, axis: str) -> list[str] | None:
    """The text labels on one axis of a pandas object."""
    if not (hasattr(value, "iloc") and hasattr(value, axis)):
        return None
    labels = getattr(value, axis).tolist()
    return labels if all(isinstance(label, str) for label in labels) else None


def _in_order(what: str, value: Any, names: tuple[str, ...]) -> Any:
    array = finite_array(what, value)
    for position, axis in enumerate(("index", "columns")):
        if (labels := _labels(value, axis)) is None:
            continue
        if sorted(labels) != sorted(names):
            raise InputError(
                f"{what} is labelled {', '.join(labels)}, but the species are {', '.join(names)}. "
                "Make them agree, or pass a plain array."
            )
        array = array.take([labels.index(name) for name in names], axis=position)
    return array


@functools.lru_cache(maxsize=128)
def _web(names: tuple[str, ...]) -> Model:
    @model(
        species=dict.fromkeys(names, 1.0),
        params={
            "r": Param(np.ones(len(names)), doc="growth rate of each species when all are rare"),
            "A": Param(-np.eye(len(names)), doc="A[i,j] is the effect of species j on species i"),
        },
        per_capita=True,
        name="generalized_lotka_volterra",
    )
    def rates(t: Any, u: Any, p: Any) -> Any:
        """A web with linear interactions: x_i' = x_i (r_i + sum_j A_ij x_j)."""
        return p.r + p.A @ u

    return rates
