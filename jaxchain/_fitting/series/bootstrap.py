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

from ..._core.checks import confidence_level, finite_array, whole_number
from ..._core.errors import InputError, JaxchainError, warn
from ..._core.tables import Printable, Table
from .experiments import Experiment
from .losses import CustomLoss
from .uncertainty import Estimate

_DRAWS = 4000  # new observations behind each point of a prediction band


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
        free, limits = self._estimate.objective.study.free, self.samples.quantile(_tails(level)).to_numpy()
        limits = np.where(self._estimate.unidentifiable, [free.lower, free.upper], limits)
        return pd.DataFrame(limits.T, index=list(free.names), columns=["lo", "hi"])

    def band(
        self, ts: ArrayLike, level: float = 0.95, *, prediction: bool = False, experiment: Any = None
    ) -> pd.DataFrame:
        """The limits of each curve at each time. `band["lo"]` and `band["hi"]` are like `predict`'s result.

        If some value has an infinite standard error, the limits of unobserved species are NaN.

        Args:
            ts: The times.
            level: The share that lies between the limits, at any one time.
            prediction: Give the limits of a new observation, with its noise, for the observed series only.
            experiment: The experiment's name. By default, the first.
        """
        objective, tails = self._estimate.objective, _tails(level)
        study, loss = objective.study, objective.loss
        chosen, names = study.experiment(experiment), study.curve_names
        times = checked_times(chosen, ts)
        curves = objective.curves(study.free.to_coordinates(self.samples.to_numpy()), chosen, times)
        if not (good := np.isfinite(curves).all(axis=(1, 2))).all():
            if not good.any():
                raise JaxchainError(
                    "No bootstrap sample can be integrated over these times. End them earlier."
                )
            warn(f"The band leaves out {(~good).sum()} of {len(good)} samples that could not be integrated.")
        curves, spread = curves[good], self._spread[good]
        if prediction:
            if isinstance(loss, CustomLoss):
                raise InputError(
                    "A loss of your own does not say how noisy an observation is. Drop prediction."
                )
            series = study.observations.series
            rows = np.resize(np.arange(len(curves)), max(_DRAWS, len(curves)))
            eta = loss.link(curves[..., [names.index(name) for name in series]])

            def limits_at(now: np.ndarray) -> np.ndarray:
                rng = np.random.default_rng(
                    [self.seed, 1]
                )  # the same at each time, so that the band is smooth
                return np.quantile(
                    loss.draw(now[rows], np.arange(len(series)), spread[rows], rng), tails, axis=0
                )

            limits, names = np.stack([limits_at(now) for now in eta.swapaxes(0, 1)], axis=1), series
        else:
            limits = np.quantile(curves, tails, axis=0)
            if self._estimate.unidentifiable.any():
                limits[..., ~np.isin(names, study.observations.series)] = np.nan
        index = pd.Index(times, name=study.observations.time_name)
        frames = [pd.DataFrame(limit, index=index, columns=list(names)) for limit in limits]
        return pd.concat(frames, axis=1, keys=["lo", "hi"])

    def _tables(self) -> list[Table]:
        limits, spread = self.intervals(), self.samples.std().mask(self._estimate.unidentifiable, np.inf)
        rows = [(name, spread[name], *limits.loc[name]) for name in self.samples]
        notes = [f"{self.failed} more could not be fitted."] if self.failed else []
        title = f"Bootstrap of {len(self.samples)} samples, with 95% intervals"
        return [Table(title, ("name", "stderr", "lo", "hi"), rows, notes)]


def _tails(level: float) -> list[float]:
    return [(1 - confidence_level(level)) / 2, (1 + level) / 2]


def checked_times(experiment: Experiment, ts: ArrayLike) -> np.ndarray:
    """Times to predict at, in any order."""
    times = np.atleast_1d(finite_array("ts", ts))
    if times.ndim != 1 or not times.size:
        raise InputError(f"ts must be a flat list of one or more times, not an array of shape {times.shape}.")
    first, last = experiment.times[0], experiment.model._definition.span[1]
    if times.min() < first:
        raise InputError(
            f"The fitted model starts at time {first:g}, so it cannot predict time {times.min():g}. "
            "Give times on the data's own clock."
        )
    if times.max() > last:
        raise InputError(f"The forcing series ends at time {last:g}, before {times.max():g}. Extend it.")
    return times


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
        imitations["y"] = objective.loss.draw(np.broadcast_to(estimate.eta, shape), seen.column, spread, rng)
    # A value that has run off towards 0 has no slope left to bring it back, so start it within reach.
    remote = (free.sign != 0) & ~estimate.unidentifiable & (estimate.errors > 30)
    start = estimate.z - np.where(
        remote, estimate.at_bound() * np.log(np.where(remote, estimate.errors, 30) / 30), 0
    )
    end = objective.descend(
        np.tile(start, (count, 1)), iterations=100, tolerance=1e-4 / len(seen), **imitations
    )
    good = np.isfinite(end.loss)
    if not good.any():
        raise JaxchainError("No imitation of the data could be fitted. Check the fit's own summary first.")
    samples = pd.DataFrame(free.to_values(end.z[good]), columns=list(free.names))
    return Bootstrap(samples, int((~good).sum()), seed, estimate, spread[good])
