"""The result of `fit`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.errors import unknown_name, warn
from ..._core.model import Model
from ..._core.tables import Table
from ..result import Fit
from .bootstrap import Bootstrap, checked_times, run_bootstrap
from .drawn import Drawn, with_curves
from .profile import Profile, profiles
from .uncertainty import Estimate


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SeriesFit(Fit):
    """A `Fit` to observed series. With several experiments, `model` is that of the first.

    Attributes:
        models: The fitted model of each experiment, by name.
        t0: The time at which `model` starts.
        residuals: A row for each value that was used: its experiment, time, series, observed and predicted
            value, and residual.
        left_out: How many values were "missing", "zero" or "negative", and so not used.
        noise: Each series' standard deviation, or its size under the negative binomial loss.
        correlation: Of the free values' errors.
        at_bound: The names of the free values that ended at a bound.
        undetermined: The names of those that the data leave uncertain by more than a factor of e.
        log_likelihood: At the estimates; NaN for a loss of your own.
        aic: Akaike's criterion, which counts the fitted noise too. Lower is better.
        starts: How many starts were tried.
        starts_at_best: How many of them reached the best loss, to within 0.1%.
        starts_failed: How many of them could not be integrated.
        alias: Other values that fit as well or better by cycling between the samples, or None.
        notes: Reasons for care.
    """

    models: Mapping[str, Model]
    t0: float
    residuals: pd.DataFrame
    left_out: Mapping[str, int]
    noise: Mapping[str, float]
    correlation: pd.DataFrame
    at_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    log_likelihood: float
    aic: float
    starts: int
    starts_at_best: int
    starts_failed: int
    alias: Mapping[str, float] | None
    notes: tuple[str, ...]
    _estimate: Estimate
    _drawn: tuple[Drawn, ...] = ()  # in a saved fit, which has no `_estimate`

    def predict(self, ts: ArrayLike, *, experiment: Any = None) -> pd.DataFrame:
        """The fitted curves, with a column for each species and for each function in `observe`.

        Args:
            ts: Times on the data's clock, from the first one on.
            experiment: The experiment's name. By default, the first.
        """
        objective = self._estimate.objective
        study, chosen = objective.study, objective.study.experiment(experiment)
        times = checked_times(chosen, ts)
        patient = objective.replace(
            effort=objective.effort._replace(max_steps=self.settings["max_steps"], stiff=True)
        )
        curves = patient.curves(self._estimate.z[None], chosen, times)[0]
        if np.isnan(curves).all():
            warn(f"The fitted model cannot be integrated up to time {times.max():g}, so its curves are NaN.")
        index = pd.Index(times, name=study.observations.time_name)
        return pd.DataFrame(curves, index=index, columns=list(study.curve_names))

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of a free value, and the interval that it gives."""
        names = list(self.estimates)
        spelt = name if name in names else str(name).replace(" ", "")
        if spelt not in names:
            raise unknown_name("free value", name, names)
        return profiles(self._estimate, [names.index(spelt)], level)[0]

    def intervals(
        self, level: float = 0.95, *, method: Literal["profile", "wald"] = "profile"
    ) -> pd.DataFrame:
        """A confidence interval for each free value, as the columns "lo" and "hi".

        Args:
            level: The confidence level.
            method: "profile" follows the likelihood. "wald" is instant, and uses the standard errors: those
                of the logarithms, for values whose bounds fix their sign.
        """
        estimate, free = self._estimate, self._estimate.objective.study.free
        if method == "profile":
            limits = np.array([each.interval for each in profiles(estimate, range(len(free)), level)])
        elif method == "wald":
            reach = np.outer([-1, 1], estimate.quantile(level) * estimate.errors)
            with np.errstate(over="ignore", invalid="ignore"):
                plain = np.clip(
                    estimate.values + reach * free.slopes(estimate.values), free.lower, free.upper
                )
                limits = np.where(free.sign, free.to_values(estimate.z + reach), plain).T
        else:
            raise unknown_name("method", method, ("profile", "wald"))
        return pd.DataFrame(limits, index=list(free.names), columns=["lo", "hi"])

    def bootstrap(self, count: int = 200, *, seed: int = 0) -> Bootstrap:
        """Fit `count` imitations of the data, for intervals of the values and bands about the curves."""
        return run_bootstrap(self._estimate, count, seed)

    def _for_saving(self, *, band: bool) -> "SeriesFit":
        return self if self._drawn else dataclasses.replace(self, _drawn=with_curves(self, band))

    def _data(self) -> dict[str, Any]:
        names = ["t0", "log_likelihood", "aic", "starts", "starts_at_best", "starts_failed", "alias"]
        names += ["at_bound", "undetermined", "notes", "left_out", "noise"]
        more = {"observations": len(self.residuals), "correlation": self.correlation.to_dict()}
        return super()._data() | {name: getattr(self, name) for name in names} | more

    def _tables(self) -> list[Table]:
        limits, rows = self.intervals(method="wald"), []
        for name, value in self.estimates.items():
            remarks = ["at a bound"] * (name in self.at_bound) + ["not determined"] * (
                name in self.undetermined
            )
            interval = "{:.4g} to {:.4g}".format(*limits.loc[name])
            rows.append((name, value, f"{self.stderr[name]:.3g}", interval, remarks))
        columns = ("name", "estimate", "stderr", "95% interval", "")
        aic = f", AIC {self.aic:.6g}" if np.isfinite(self.aic) else ""
        noise = ", ".join(f"{name} {value:.3g}" for name, value in self.noise.items())
        failed = f", and {self.starts_failed} could not be integrated" if self.starts_failed else ""
        lines = [
            f"Loss {self.loss:.7g} ({self.settings['loss']}){aic}. {self.message}",
            f"Noise ({self._estimate.objective.loss.noise_name}): {noise}." if noise else "",
            f"{self.starts_at_best} of {self.starts} starts reached the best loss{failed}.",
        ]
        title = f"Fit of {self.model.name} to {len(self.residuals):,} values"
        return [Table(title, columns, rows, [*filter(None, lines), *self.notes])]
