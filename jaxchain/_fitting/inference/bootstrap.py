"""The bootstrap: fit many imitations of the data in one batch.

The spread of those fits stands for that of the estimates (Efron and Tibshirani, An Introduction to the
Bootstrap, 1993).
"""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core.checks import whole_number
from ..._core.errors import JaxchainError
from ..._core.tables import Printable, Table
from .bands import band, tails
from .custom_loss import CustomLoss
from .objective import Own
from .priors import prior_scale
from .uncertainty import Estimate
from .watch import ticking


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Printable):
    """The values that fit imitations of the data.

    Attributes:
        samples: A row for each imitation that could be fitted, and a column for each free value.
        failed: How many could not.
        seed: The seed of the imitations.
    """

    samples: pd.DataFrame
    failed: int
    seed: int
    _estimate: Estimate
    _spread: np.ndarray

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """The percentile interval of each free value, as the columns "lo" and "hi".

        Refitting does not move a value that no data could settle, so such a value gets its bounds.
        """
        free, limits = self._estimate.objective.study.free, self.samples.quantile(tails(level)).to_numpy()
        limits = np.where(self._estimate.unidentifiable, [free.lower, free.upper], limits)
        return pd.DataFrame(limits.T, index=list(free.names), columns=["lo", "hi"])

    def band(
        self, ts: ArrayLike, level: float = 0.95, *, prediction: bool = False, experiment: Any = None
    ) -> pd.DataFrame:
        """The limits of each curve at each time. `band["lo"]` and `band["hi"]` are like `predict`'s result.

        If some value has an infinite standard error, the limits of unobserved species are NaN.

        Args:
            ts: The times; for a fit to steady states, a table of communities.
            level: The share that lies between the limits, at any one time.
            prediction: Give the limits of a new observation, with its noise, for the observed series only.
            experiment: The experiment's name. By default, the first.
        """
        objective = self._estimate.objective
        z = objective.study.free.to_coordinates(self.samples.to_numpy())

        def observe(eta: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            return objective.loss.draw(eta, np.arange(eta.shape[1]), self._spread[rows], rng)

        limits = band(objective, z, ts, experiment, level, observe if prediction else None, self.seed)
        if self._estimate.unidentifiable.any():
            limits.loc[:, ~limits.columns.isin(objective.study.observations.series, level=1)] = np.nan
        return limits

    def _tables(self) -> list[Table]:
        limits, spread = self.intervals(), self.samples.std().mask(self._estimate.unidentifiable, np.inf)
        rows = [(name, spread[name], *limits.loc[name]) for name in self.samples]
        notes = [f"{self.failed} more could not be fitted."] if self.failed else []
        title = f"Bootstrap of {len(self.samples)} samples, with 95% intervals"
        return [Table(title, ("name", "stderr", "lo", "hi"), rows, notes)]


def run_bootstrap(estimate: Estimate, count: int, seed: int) -> Bootstrap:
    count, seed = whole_number("count", count, least=2), whole_number("seed", seed, least=0)
    objective, rng = estimate.objective, np.random.default_rng(seed)
    seen, free, shape = objective.study.observations, objective.study.free, (count, len(estimate.eta))
    if estimate.freedom <= 0:
        raise JaxchainError("There are no more observations than free values, so their noise is unknown.")
    spread = np.ones((count, 1))
    imitations: dict[str, Any] = {}
    if isinstance(objective.loss, CustomLoss):
        imitations["weights"] = rng.exponential(size=shape)
    else:
        if not math.isinf(estimate.freedom):  # the size of the noise is an estimate too
            spread = np.sqrt(
                estimate.dispersion[0] * estimate.freedom / rng.chisquare(estimate.freedom, (count, 1))
            )
        imitations["y"] = objective.loss.draw(np.broadcast_to(estimate.eta, shape), None, spread, rng)
    if objective.priors.on_values:
        # Each imitation has its priors moved at random too, or they would all be pulled to the same values.
        _, pull, stiffness = objective.priors.penalty(free, estimate.z[None])
        tilt = np.sqrt(stiffness) * rng.standard_normal((count, len(free))) - pull
        imitations["tilt"] = tilt / prior_scale(free, estimate.z)[1]
    # A value that has run off towards 0 has no slope left to bring it back, so start it within reach.
    remote = (free.sign != 0) & ~estimate.unidentifiable & (estimate.errors > 30)
    start = estimate.z - np.where(
        remote, estimate.at_bound() * np.log(np.where(remote, estimate.errors, 30) / 30), 0
    )
    with ticking(lambda: f"bootstrap: fitting {count:,} imitations of the data"):
        end = objective.descend(
            np.tile(start, (count, 1)), iterations=100, tolerance=1e-4 / len(seen), own=Own(**imitations)
        )
    good = np.isfinite(end.loss)
    if not good.any():
        raise JaxchainError("No imitation of the data could be fitted. Check the fit's own summary first.")
    samples = pd.DataFrame(free.to_values(end.z[good]), columns=list(free.names))
    return Bootstrap(samples, int((~good).sum()), seed, estimate, spread[good])
