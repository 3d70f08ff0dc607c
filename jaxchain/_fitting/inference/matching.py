"""Gradient matching: where the rates are linear in the free parameters, a regression gives good starts.

The change of ln u between two observations is about the integral of its per-capita rate at the observed
states, and at rest that rate is 0. No equation has to be solved, so there are no local minima (Varah, SIAM
Journal on Scientific and Statistical Computing 3, 1982). Noise in the states biases the result, so it is only
a start.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._core.coordinates import growth
from ..._core.model import Model
from ..._core.values import assign
from ..._engines.run import run_program

_LINEAR = 1e-9  # the relative bend that rounding could explain
# Ridge penalties, beside columns of length 1: from next to none, to one that leaves hardly any interaction.
_RIDGES = (1e-4, 10.0)


def _rates(row: Any, model: Model) -> dict[str, Any]:
    values, u, t = row
    return {"rates": growth(assign(model, values), u, t)}


def linear_parts(
    model: Model,
    scales: Mapping[str, float],
    fixed: Mapping[str, np.ndarray],
    u: np.ndarray,
    t: np.ndarray,
    engine: str,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The rates at the states `u` as base + design @ values, for the values named in `scales`.

    Returns:
        The base as (state, species) and the design as (state, species, value); or None if they are not
        linear.
    """
    names, scale = list(scales), np.array(list(scales.values()))

    def rates(points: np.ndarray) -> np.ndarray:
        values = {name: np.repeat(points[:, i], len(u)) for i, name in enumerate(names)}
        values |= {name: np.tile(column, len(points)) for name, column in fixed.items()}
        rows = (values, np.tile(u, (len(points), 1)), np.tile(t, len(points)))
        return run_program(_rates, rows, model, engine=engine)["rates"].reshape(len(points), *u.shape)

    other = scale * np.random.default_rng(0).uniform(0.5, 2, len(names))
    base, there, halfway = rates(np.outer([0, 1, 0.5], other))
    size = np.abs(base) + np.abs(there)
    with np.errstate(all="ignore"):
        if not (np.abs(base + there - 2 * halfway) <= _LINEAR * size.max(axis=0)).all():
            return None
        design = np.moveaxis(rates(np.diag(scale)) - base, 0, -1) / scale
        size += np.abs(design) @ np.abs(other)
        return (base, design) if (np.abs(base + design @ other - there) <= _LINEAR * size).all() else None


@dataclasses.dataclass(frozen=True, eq=False)
class Regression:
    """`design @ values` should be `wanted`, for the free values at `places`. A ridge pulls them to `centre`.

    Attributes:
        rate: A typical per-capita rate, in the units of `wanted`.
    """

    places: np.ndarray
    design: np.ndarray
    wanted: np.ndarray
    centre: np.ndarray
    rate: float

    @property
    def scale(self) -> np.ndarray:
        """The size at which each value would explain a typical change; 0 for one that has no effect."""
        sizes = np.sqrt((self.design**2).sum(axis=0) / np.maximum((self.design != 0).sum(axis=0), 1))
        return self.rate / np.where(sizes > 0, sizes, np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Solutions under rising ridge penalties. All but the first weigh the equations at random."""
        lengths = np.linalg.norm(self.design, axis=0)
        lengths = np.where(lengths > 0, lengths, 1)
        design, misses = self.design / lengths, self.wanted - self.design @ self.centre
        solutions = np.empty((count, len(lengths)))
        for row, ridge in enumerate(np.geomspace(*_RIDGES, count)):
            weighted = design.T * (rng.exponential(size=len(design)) if row else 1)
            solutions[row] = np.linalg.solve(
                weighted @ design + ridge * np.eye(len(lengths)), weighted @ misses
            )
        return self.centre + solutions / lengths
