"""The result of `maximize`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.model import Model
from .._core.result import Result
from .._core.tables import Table


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Optimum(Result):
    """The best values found, and what keeps them from being better.

    Attributes:
        params: The free values by name. Under `pieces`, each parameter is an array with a value for each.
        value: The objective there, or its integral. NaN if no values are allowed, and infinite if it grows
            without bound.
        model: The model with those values. Under `pieces`, they force it as step functions of time.
        state: The equilibrium, or the abundances at the end of the run, in the order of the model's species.
        success: Whether a maximum was reached. If not, `message` says why.
        message: The outcome in words.
        limits: All that holds the maximum back: a kind of bifurcation such as "hopf", "margin", a species
            that is about to be lost, or a bound such as "upper bound of E"; in that order.
        eigenvalues: Those of the equilibrium, by falling real part.
        times: Under `pieces`, the times at which they begin, and then the end of the run.
        settings: How it was obtained.
    """

    params: Mapping[str, Any]
    value: float
    model: Model
    state: np.ndarray
    success: bool
    message: str
    limits: tuple[str, ...] = ()
    eigenvalues: np.ndarray | None = None
    times: np.ndarray | None = None
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def limited_by(self) -> str | None:
        """The first of `limits`; None at a maximum that nothing holds back."""
        return self.limits[0] if self.limits else None

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"limited_by": self.limited_by, "species": self.model.species}

    def _tables(self) -> list[Table]:
        title = f"{'Maximum' if self.success else 'No maximum'} of {self.settings['objective']}"
        title += f" for {self.model.name}" + (f": {self.value:.9g}" if self.success else "")
        if np.isnan(self.value):
            return [Table(title, notes=[self.message])]
        single = [(name, f"{value:.10g}") for name, value in self.params.items() if not np.ndim(value)]
        steps = {name: value for name, value in self.params.items() if np.ndim(value)}
        times = () if self.times is None else self.times
        pieces = list(zip(times[:-1], times[1:], *steps.values(), strict=True))
        heading = "at equilibrium" if self.settings.get("t1") is None else "at the end"
        state = list(zip(self.model.species, self.state, strict=True))
        return [
            Table(title, ("name", "value"), single),
            Table("", ("from", "to", *steps), pieces),
            Table("", ("species", heading), state, [self.message]),
        ]


def no_optimum(model: Model, names: tuple[str, ...], message: str) -> Optimum:
    """The result where no values are allowed."""
    state = np.full(len(model.species), np.nan)
    params = dict.fromkeys(names, np.nan)
    return Optimum(params=params, value=np.nan, model=model, state=state, success=False, message=message)


def unbounded_message(name: str) -> str:
    return f"The problem is unbounded: the objective does not fall, however large {name} grows in size."
