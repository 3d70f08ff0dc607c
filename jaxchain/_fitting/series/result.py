"""The result of `fit`."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.errors import warn
from ..._core.model import Model
from ..inference.result import DataFit
from .drawn import Drawn, saved_bootstrap, with_curves


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SeriesFit(DataFit):
    """A fit to observed series. With several experiments, `model` is that of the first.

    Attributes:
        models: The fitted model of each experiment, by name.
        t0: The time at which `model` starts.
        alias: Other values that fit as well or better by cycling between the samples, or None.
    """

    models: Mapping[str, Model]
    t0: float
    alias: Mapping[str, float] | None
    _drawn: tuple[Drawn, ...] = ()  # in a saved fit, which has no `_estimate`

    def predict(self, ts: ArrayLike, *, experiment: Any = None) -> pd.DataFrame:
        """The fitted curves, with a column for each species, each output and each function in `observe`.

        Args:
            ts: Times on the data's clock, from the first one on.
            experiment: The experiment's name. By default, the first.
        """
        objective = self._estimate.objective
        patient = objective.replace(effort=objective.effort._replace(max_steps=self.settings["max_steps"]))
        index, (curves,) = patient.curves_at(self._estimate.z[None], ts, experiment)
        if np.isnan(curves).all():
            warn(f"The fitted model cannot be integrated up to time {index.max():g}, so its curves are NaN.")
        return pd.DataFrame(curves, index=index, columns=list(objective.study.curve_names))

    def _for_saving(self, *, band: bool) -> "SeriesFit":
        return self._with_bands(saved_bootstrap(self) if band and not self._drawn else None)

    def _with_bands(self, samples: Any) -> "SeriesFit":
        return self if self._drawn else dataclasses.replace(self, _drawn=with_curves(self, samples))

    def _data(self) -> dict[str, Any]:
        return super()._data() | {"t0": self.t0, "alias": self.alias}
