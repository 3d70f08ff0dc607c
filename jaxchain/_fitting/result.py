"""What every fit returns."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import finite_array
from .._core.errors import JaxchainError
from .._core.model import Model
from .._core.result import Result
from .._core.tables import Table

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """A fitted model, and whether the fit can be trusted.

    Attributes:
        model: The model with the fitted values.
        estimates: The fitted values alone, by name. An entry of an array is named as "A[0,1]".
        bounds: The `(lo, hi)` of each.
        stderr: The standard error of each. It is empty where there are no data to give one.
        loss: The loss that was reached.
        success: Whether the fit did what was asked.
        message: Why the fit ended, or why it failed.
        settings: How it was obtained.
    """

    model: Model
    estimates: Mapping[str, float]
    bounds: Mapping[str, tuple[float, float]]
    stderr: Mapping[str, float] = dataclasses.field(default_factory=dict)
    loss: float
    success: bool
    message: str
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def params(self) -> Mapping[str, Any]:
        """Every parameter of the fitted model, the fixed ones too."""
        return self.model.params

    @property
    def initial(self) -> Mapping[str, Any]:
        """The initial abundances of the fitted model."""
        return self.model.initial

    def predict(self, ts: ArrayLike) -> "pd.DataFrame":
        """The fitted model's abundances at the times `ts`, from time 0, with a column for each species."""
        from .._simulation.simulate import simulate

        times = np.atleast_1d(finite_array("ts", ts))
        return simulate(self.model, times.max(initial=0) or 1.0, ts=times, rtol=1e-8).to_dataframe()

    def profile(self, name: str) -> Any:
        """The profile likelihood of a value, which only a fit to data has."""
        raise JaxchainError(f"There is no likelihood to profile {name!r} in: this fit had no observations.")

    def _data(self) -> dict[str, Any]:
        names = ["model", "success", "message", "loss", "estimates", "stderr", "bounds", "params", "initial"]
        return {name: getattr(self, name) for name in (*names, "settings")}

    def _tables(self) -> list[Table]:
        rows = [(name, value, *self.bounds[name]) for name, value in self.estimates.items()]
        notes = [f"Loss {self.loss:.6g}. {self.message}"]
        return [Table(f"Fit of {self.model.name}", ("name", "estimate", "lo", "hi"), rows, notes)]
