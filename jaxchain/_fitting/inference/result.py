"""What the results of all fits to data have in common."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ..._core.errors import unknown_name, warn
from ..._core.tables import Table
from ..result import Fit
from .bootstrap import Bootstrap, run_bootstrap
from .profile import Profile, profiles
from .uncertainty import Estimate

if TYPE_CHECKING:
    from .posterior import Posterior


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DataFit(Fit):
    """A `Fit` to observations, which also says how well they determine it.

    Attributes:
        residuals: A row for each value that was used: where it was observed, its series, its observed and
            predicted value, and its residual.
        left_out: How many values were "missing", "zero" or "negative", and so not used.
        noise: Each series' standard deviation, or its size under the negative binomial loss.
        correlation: Of the free values' errors.
        at_bound: The names of the free values that ended at a bound.
        undetermined: The names of those that the data leave uncertain by more than a factor of e.
        log_likelihood: At the estimates; NaN for a loss of your own.
        aic: Akaike's criterion, which counts the fitted noise too. Lower is better.
        starts: How many starts were tried.
        starts_at_best: How many of them reached the best loss, to within 0.1%.
        starts_failed: How many of them could not be solved.
        finished: False if the time limit or Ctrl-C ended the search. The values are then the best so far.
        notes: Reasons for care.
    """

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
    finished: bool = True
    notes: tuple[str, ...]
    _estimate: Estimate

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

    def posterior(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: int = 0,
        *,
        warmup: int = 500,
        target_accept: float = 0.85,
        progress: bool = True,
    ) -> "Posterior":
        """Draw from the posterior of the free values and the noise, by numpyro's NUTS, from the best fit.

        It warns of divergences, of chains that disagree, and of other minima that the fit met.

        Args:
            draws: How many each chain keeps.
            chains: How many chains there are. Each starts about two standard errors from the best fit.
            seed: The seed of the chains.
            warmup: How many more draws each chain spends on tuning.
            target_accept: The share of steps that tuning aims to accept. Nearer to 1 gives shorter steps.
            progress: Show the progress of a long run on standard error.
        """
        from .nuts import Sampler
        from .posterior import draw_posterior

        sampler = Sampler(draws, chains, seed, warmup, target_accept, progress)
        if not self.success:
            warn(f"The chains start from a fit without success. {self.message}")
        return draw_posterior(self, sampler)

    def _with_bands(self, samples: Any) -> "DataFit":
        """The fit as it is saved, with whatever its plots draw from these samples."""
        return self

    @property
    def _subject(self) -> str:
        return f"{len(self.residuals):,} values"

    def _data(self) -> dict[str, Any]:
        names = ["log_likelihood", "aic", "starts", "starts_at_best", "starts_failed", "finished"]
        names += ["at_bound", "undetermined", "notes", "left_out", "noise"]
        more = {"observations": len(self.residuals), "correlation": self.correlation.to_dict()}
        return super()._data() | {name: getattr(self, name) for name in names} | more

    def _tables(self) -> list[Table]:
        limits, rows = self.intervals(method="wald"), []
        flags = {"at a bound": self.at_bound, "not determined": self.undetermined}
        for name, value in self.estimates.items():
            interval = "{:.4g} to {:.4g}".format(*limits.loc[name])
            remarks = [remark for remark, names in flags.items() if name in names]
            rows.append((name, value, f"{self.stderr[name]:.3g}", interval, remarks))
        columns = ("name", "estimate", "stderr", "95% interval", "")
        aic = f", AIC {self.aic:.6g}" if np.isfinite(self.aic) else ""
        noise = ", ".join(f"{name} {value:.3g}" for name, value in self.noise.items())
        failed = f", and {self.starts_failed} could not be solved" if self.starts_failed else ""
        lines = [
            f"Loss {self.loss:.7g} ({self.settings['loss']}){aic}. {self.message}",
            f"Noise ({self._estimate.objective.loss.noise_name}): {noise}." if noise else "",
            f"{self.starts_at_best} of {self.starts} starts reached the best loss{failed}." * self.finished,
        ]
        title = f"Fit of {self.model.name} to {self._subject}"
        return [Table(title, columns, rows, [*filter(None, lines), *self.notes])]
