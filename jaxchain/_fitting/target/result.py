"""What a fit to a target equilibrium returns."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, overload

import numpy as np

from ..._core.result import Result
from ..._core.tables import Table
from ..result import Fit


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TargetFit(Fit):
    """A `Fit` to a target equilibrium. Its `loss` is the sum of squared relative misses.

    Attributes:
        target: The abundances that were asked for.
        state: The equilibrium that was reached, in the order of the species: the target, or on failure the
            nearest one found. NaN if none was found.
        eigenvalues: Those of the Jacobian there, by falling real part.
        stable: Whether that equilibrium is stable.
        free_directions: In how many independent ways the parameters can change and still give `state`'s
            named abundances.
        distance: How far the parameters moved: the root of the sum of their squared log ratios.
    """

    target: Mapping[str, float]
    state: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    free_directions: int
    distance: float

    def _data(self) -> dict[str, Any]:
        found = math.isfinite(self.loss)
        return super()._data() | {
            "target": self.target,
            "state": dict(zip(self.model.species, self.state, strict=True)) if found else None,
            "eigenvalues": self.eigenvalues.astype(complex) if found else None,
            "stable": self.stable,
            "free_directions": self.free_directions,
            "distance": self.distance,
        }

    def _tables(self) -> list[Table]:
        title = f"Fit of {self.model.name} to a target: {'reached' if self.success else 'not reached'}"
        values = [(name, value, *self.bounds[name]) for name, value in self.estimates.items()]
        states = [(n, self.target.get(n), u) for n, u in zip(self.model.species, self.state, strict=True)]
        return [
            Table(title, ("name", "estimate", "lo", "hi"), values),
            Table("", ("species", "target", "equilibrium"), states, [self.message]),
        ]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class TargetFits(Result, Sequence[TargetFit]):
    """One `TargetFit` for each target of a batch."""

    _fits: tuple[TargetFit, ...]

    @overload
    def __getitem__(self, index: int) -> TargetFit: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[TargetFit, ...]: ...

    def __getitem__(self, index: int | slice) -> TargetFit | tuple[TargetFit, ...]:
        return self._fits[index]

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def success(self) -> np.ndarray:
        """Whether each target was reached."""
        return np.array([fit.success for fit in self._fits], bool)

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """Each free parameter's values, in the form that `over` takes."""
        names = self._fits[0].estimates if self._fits else ()
        return {name: np.array([fit.estimates[name] for fit in self._fits]) for name in names}

    def _data(self) -> dict[str, Any]:
        return {"fits": self._fits}

    def _tables(self) -> list[Table]:
        rows = [(i, fit.success, *fit.estimates.values()) for i, fit in enumerate(self._fits)]
        title = f"{self.success.sum()} of {len(self)} targets reached"
        return [Table(title, ("target", "reached", *self.estimates), rows)]
