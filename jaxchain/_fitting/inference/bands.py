"""Bands about the fitted curves, from samples of the free values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._core.checks import confidence_level
from ..._core.errors import InputError, JaxchainError, warn
from .custom_loss import CustomLoss
from .objective import Objective

_DRAWS = 4000  # new observations behind each point of a prediction band


def tails(level: float) -> list[float]:
    return [(1 - confidence_level(level)) / 2, (1 + level) / 2]


def band(
    objective: Objective,
    z: np.ndarray,
    where: Any,
    experiment: Any,
    level: float,
    observe: Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray] | None,
    seed: int,
) -> pd.DataFrame:
    """The quantiles over the rows of `z`, under "lo" and "hi".

    With `observe(eta, rows, rng)`, which adds the noise of those rows, they are the limits of a new
    observation.
    """
    shares, names = tails(level), objective.study.curve_names
    if observe and isinstance(objective.loss, CustomLoss):
        raise InputError("A loss of your own does not say how noisy an observation is. Drop prediction.")
    index, curves = objective.curves_at(z, where, experiment)
    # A quantity that has no value in any sample, such as a counter at rest, spoils none of them.
    good = np.flatnonzero((np.isfinite(curves) | np.isnan(curves).all(axis=0)).all(axis=(1, 2)))
    if not len(good) or np.isnan(curves).all():
        raise JaxchainError(
            "The model cannot be solved there for any sample. Ask for a band nearer the data."
        )
    if len(good) < len(z):
        warn(f"The band leaves out {len(z) - len(good)} of {len(z)} samples that could not be solved.")
    if observe:
        series, rows = objective.study.observations.series, np.resize(good, max(_DRAWS, len(good)))
        eta = objective.loss.link(curves[..., [names.index(name) for name in series]])
        # The same draws at each time, so that the band is smooth.
        drawn = (observe(now[rows], rows, np.random.default_rng([seed, 1])) for now in eta.swapaxes(0, 1))
        limits, names = np.stack([np.quantile(values, shares, axis=0) for values in drawn], axis=1), series
    else:
        limits = np.quantile(curves[good], shares, axis=0)
    frames = [pd.DataFrame(limit, index=index, columns=list(names)) for limit in limits]
    return pd.concat(frames, axis=1, keys=["lo", "hi"])
